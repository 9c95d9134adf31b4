"""PyTorch. Steps run eagerly, so branches and loops are Python's."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import keras
import torch

from keras_adasgd.backend.types import Nesting, Tensor, Variable

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

isfinite = torch.isfinite
sqrt = torch.sqrt
stop_gradient = torch.detach
zeros_like = torch.zeros_like
reshape = torch.reshape
trace = torch.trace
stack = torch.stack
concatenate = torch.cat
unstack = torch.unbind
total = torch.sum
every = torch.all
where = torch.where
outside_graph = contextlib.nullcontext
without_gradients = torch.no_grad


def cast(tensor: Tensor, dtype: Any) -> Tensor:
    return tensor.to(getattr(torch, dtype) if isinstance(dtype, str) else dtype)


def maximum(a: Tensor, b: Tensor) -> Tensor:
    return torch.clamp(a, min=b) if torch.is_tensor(a) else torch.clamp(b, min=a)


def minimum(a: Tensor, b: Tensor) -> Tensor:
    return torch.clamp(a, max=b) if torch.is_tensor(a) else torch.clamp(b, max=a)


def constant(value: Any, dtype: Any) -> Tensor:
    return keras.ops.convert_to_tensor(value, keras.backend.standardize_dtype(dtype))


def add_all(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(tensors)).sum(0)


def sum_of_squares(tensor: Tensor) -> Tensor:
    flat = tensor.reshape(-1)
    return torch.dot(flat, flat)


def every_nth(tensor: Tensor, stride: int) -> Tensor:
    return tensor.reshape(-1)[::stride]


def product(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    left, right = left.T if transpose_left else left, right.T if transpose_right else right
    dtype, device = left.dtype, left.device.type
    if torch.get_float32_matmul_precision() != "highest" and device != "mps":  # It has no float64.
        left, right = left.double(), right.double()
    with torch.autocast(device, enabled=False):
        return (left @ right).to(dtype)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(0)


def columns_by_falling(keys: Tensor, matrix: Tensor) -> Tensor:
    return matrix[:, torch.argsort(-keys, stable=True)]


def orthonormalized(matrix: Tensor) -> Tensor:
    return torch.linalg.qr(matrix)[0]


def traced_once(function: Function) -> Function:
    return function


def is_variable(candidate: object) -> bool:
    return isinstance(candidate, keras.Variable)


def is_on_host(tensor: Tensor) -> bool:
    return True


def read(variable: Variable) -> Tensor:
    return variable.value.detach()


def snapshot(variable: Variable) -> Tensor:
    return read(variable).clone()


def in_turn(make: Callable[[int], Tensor], count: int) -> Iterator[Tensor]:
    return map(make, range(count))


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    if condition:
        for index, variable in enumerate(variables):
            variable.assign(make_value(index))


def assign_rarely(
    condition: Tensor, variables: Sequence[Variable], make_values: Callable[[], list[Tensor]]
) -> None:
    if condition:
        for variable, value in zip(variables, make_values(), strict=True):
            variable.assign(value)


@contextlib.contextmanager
def swapped(variables: Sequence[Variable], values: Sequence[Tensor]) -> Iterator[None]:
    parameters = [variable.value for variable in variables]
    originals = [parameter.data for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.data = value
        yield
    finally:
        for parameter, original in zip(parameters, originals, strict=True):
            parameter.data = original


def nesting_probe() -> Callable[[], Nesting]:
    return lambda: Nesting.SAME_GRAPH


def function_probe() -> Callable[[], bool]:
    return lambda: False


def noise_replay() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Keras's dropout draws from PyTorch's generator unless it was given a seed."""
    generators = [torch]
    if torch.cuda.is_initialized():
        generators.append(torch.cuda)
    if torch.backends.mps.is_available():
        generators.append(torch.mps)
    earlier = [generator.get_rng_state() for generator in generators]

    def rewind(states: Sequence[Tensor]) -> None:
        for generator, state in zip(generators, states, strict=True):
            generator.set_rng_state(state)

    @contextlib.contextmanager
    def replay() -> Iterator[None]:
        later = [generator.get_rng_state() for generator in generators]
        rewind(earlier)
        try:
            yield
        finally:
            rewind(later)

    return replay


def while_loop(
    keep_going: Callable[[State], Tensor],
    advance: Callable[[State], State],
    state: State,
    assigned: Sequence[Variable] = (),
) -> State:
    while keep_going(state):
        state = advance(state)
    return state


def differentiate(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], variables: Sequence[Variable]
) -> tuple[Any, list[Any]]:
    parameters = [variable.value.requires_grad_() for variable in variables]
    with torch.enable_grad():
        loss, extra = function(parameters)
    if not loss.requires_grad:
        return extra, [None] * len(parameters)
    return extra, list(torch.autograd.grad(loss, parameters, allow_unused=True))


def as_gradient(given: Any, variable: Variable) -> Tensor:
    return keras.ops.convert_to_tensor(given, variable.dtype).detach()


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor:
    return gradient.to_dense()


def replica_count() -> int:
    return 1


def sum_over_replicas(tensors: list[Any]) -> list[Any]:
    return tensors


def in_several_processes() -> bool:
    group = torch.distributed
    return group.is_available() and group.is_initialized() and group.get_world_size() > 1


def check_distribution() -> None:
    if in_several_processes():
        raise ValueError(
            "Several PyTorch processes would each judge their own trials, and their weights would "
            "drift apart. Train on one device, or use AdaAdam through `fit` or `apply`, which "
            "step from the gradients that DistributedDataParallel has averaged."
        )
