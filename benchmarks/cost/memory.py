"""The peak memory of a step: the first GPU's if there is one, else the process's, on Linux."""

import ctypes
import gc
import re
from collections.abc import Callable
from pathlib import Path

import keras

from benchmarks.cost.compiled import BACKEND
from benchmarks.cost.steps import Stepper

M_MMAP_THRESHOLD = -3
STEPS = 3
PROBE_BYTES = 2**25

# Gives the most bytes that have been added since it was made.
Gauge = Callable[[], int]


def peak_bytes(stepper: Stepper) -> int:
    """The weights, the optimizer's state, and the most that a step of any kind adds to them."""
    stepper.start_anew()
    gc.collect()
    added = _gauge()
    for _ in range(STEPS):
        stepper.timed_step()
    return stepper.weight_bytes + stepper.state_bytes + added()


def free_at_once() -> None:
    """Hand every tensor back to the system when it is freed, so that the peak is of live ones."""
    ctypes.CDLL("libc.so.6").mallopt(M_MMAP_THRESHOLD, 64 * 1024)


def check_gauge() -> None:
    """Refuse an allocator that keeps freed memory. The gauge would miss all that a step reuses."""

    def make_and_free() -> None:
        float(keras.ops.ones(PROBE_BYTES // 4, "float32")[0])

    make_and_free()
    added = _gauge()
    make_and_free()
    if added() < PROBE_BYTES / 2:
        raise SystemExit(
            "The allocator keeps freed memory, so the peak of a step cannot be seen. On TensorFlow "
            "oneDNN's does: set TF_ENABLE_ONEDNN_OPTS=0."
        )


def _gauge() -> Gauge:
    return _of_gpu() or _of_process()


def _of_process() -> Gauge:
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    resting = _status_bytes("VmRSS")
    return lambda: _status_bytes("VmHWM") - resting


def _of_gpu() -> Gauge | None:
    if BACKEND == "tensorflow":
        import tensorflow as tf

        if tf.config.list_physical_devices("GPU"):
            tf.config.experimental.reset_memory_stats("GPU:0")
            resting = tf.config.experimental.get_memory_info("GPU:0")["current"]
            return lambda: tf.config.experimental.get_memory_info("GPU:0")["peak"] - resting
    elif BACKEND == "torch":
        import torch

        if torch.cuda.is_available():
            torch.cuda.reset_peak_memory_stats()
            resting = torch.cuda.memory_allocated()
            return lambda: torch.cuda.max_memory_allocated() - resting
    else:
        import jax

        if jax.default_backend() != "cpu":
            raise SystemExit("JAX cannot reset an accelerator's peak. Set JAX_PLATFORMS=cpu.")
    return None


def _status_bytes(field: str) -> int:
    (kilobytes,) = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)
