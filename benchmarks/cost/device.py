"""What JAX and PyTorch can tell about the device, and about a step on it."""

import contextlib
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras

from benchmarks.cost import compiled, memory
from benchmarks.cost.compiled import BACKEND
from benchmarks.cost.steps import Stepper

READS = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__index__"}


def is_accelerator() -> bool:
    return _name() != "cpu"


def description() -> str:
    version = __import__(BACKEND).__version__
    return f"{_name()}, Keras {keras.__version__} on {BACKEND} {version}"


def _name() -> str:
    if BACKEND == "jax":
        import jax

        return str(jax.devices()[0].device_kind)
    import torch

    return str(torch.cuda.get_device_name()) if torch.cuda.is_available() else "cpu"


@contextlib.contextmanager
def precision(policy: str) -> Iterator[None]:
    keras.config.set_dtype_policy(policy)
    try:
        yield
    finally:
        keras.config.set_dtype_policy("float32")


@contextlib.contextmanager
def compiling_once() -> Iterator[None]:
    """An empty cache for JAX, so that a first step compiles and a look at its program does not."""
    if BACKEND != "jax":
        yield
        return
    from jax.experimental.compilation_cache import compilation_cache

    with tempfile.TemporaryDirectory() as folder:
        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(folder)
        try:
            yield
        finally:
            compilation_cache.set_cache_dir(None)
            compilation_cache.reset_cache()


def peak_bytes_and_waits(stepper: Stepper, batch: Any) -> tuple[int, int]:
    """The most memory that a step takes with its state, and how often it makes the host wait.

    JAX cannot reset a device's peak, so there both are read from the compiled program. The host
    waits for the condition of each branch and each loop.
    """
    if BACKEND != "jax":
        tensors = keras.tree.map_structure(keras.ops.convert_to_tensor, batch)
        waits = _waits_in(lambda: stepper.model.train_step(tensors))
        return memory.peak_bytes(stepper), waits
    program = compiled.jax_program(stepper.model, batch)
    plan = program.memory_analysis()
    held = plan.argument_size_in_bytes + plan.output_size_in_bytes - plan.alias_size_in_bytes
    _, entry = program.as_text().split("\nENTRY ")
    return held + plan.temp_size_in_bytes, len(re.findall(r" (?:while|conditional)\(", entry))


def _waits_in(call: Callable[[], Any]) -> int:
    import torch

    if not is_accelerator():
        return reads_in(call)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            call()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(warning.message) for warning in caught)


def reads_in(call: Callable[[], Any]) -> int:
    """How often Python reads a tensor of PyTorch's. On a GPU each read would be a wait."""
    from torch.overrides import TorchFunctionMode

    seen = []

    class Listener(TorchFunctionMode):
        def __torch_function__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            seen.append(function.__name__)
            return function(*args, **kwargs or {})

    with Listener():
        call()
    return sum(name in READS for name in seen)
