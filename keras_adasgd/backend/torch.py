"""PyTorch. Steps run eagerly, so branches and loops are Python's."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import keras
import numpy as np
import torch

from keras_adasgd.backend import shared, torch_scalars
from keras_adasgd.backend.shared import *  # noqa: F403
from keras_adasgd.backend.types import AdamKernel, AdamStep, Tensor, Variable

State = TypeVar("State")

cast = torch_scalars.cast
constant = torch_scalars.constant
fetched = torch_scalars.fetched
isfinite = torch_scalars.isfinite
maximum = torch_scalars.maximum
minimum = torch_scalars.minimum
packed = torch_scalars.packed
placed = torch_scalars.placed
sqrt = torch_scalars.sqrt
where = torch_scalars.where
zeros_like = torch_scalars.zeros_like

stop_gradient = torch.detach
reshape = torch.reshape
trace = torch.trace
concatenate = torch.cat
unstack = list
total = torch.sum
every = torch.all
outside_graph = contextlib.nullcontext
compiled = torch.compile
uncompiled = torch.compiler.disable


@contextlib.contextmanager
def without_gradients() -> Iterator[None]:
    with torch.no_grad(), np.errstate(all="ignore"):
        yield


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor) -> Tensor:
    return torch.add(tensor, other, alpha=float(factor))


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    with torch.no_grad():  # Autograd refuses `out`, which saves a temporary.
        root = torch.sqrt(square).add_(epsilon)
        return torch.div(tensor, root, out=root)


def add_all(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(tensors)).sum(0)


def sum_of_squares(tensor: Tensor) -> Tensor:
    flat = torch_scalars.flat(tensor)
    return torch.dot(flat, flat)


def every_nth(tensor: Tensor, stride: int) -> Tensor:
    flat = torch_scalars.flat(tensor)
    return flat if stride == 1 else flat[::stride]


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


def is_on_host(tensor: Tensor) -> bool:
    return True


def read(variable: Variable) -> Tensor:
    return variable.value.detach()


def snapshot(variable: Variable) -> Tensor:
    return read(variable).clone()


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    if condition:
        shared.assign_in_turn(variables, make_value)


def assign_rarely(
    condition: Tensor, variables: Sequence[Variable], make_values: Callable[[], list[Tensor]]
) -> None:
    if condition:
        for variable, value in zip(variables, make_values(), strict=True):
            variable.assign(value)


def adam_kernel() -> AdamKernel | None:
    return _adam


def _adam(step: AdamStep, step_size: Tensor, condition: Tensor) -> None:
    if not condition:
        return
    w, m, v = (list(map(read, group)) for group in (step.weights, step.means, step.mean_squares))
    g, second_weight = list(step.gradients), float(step.second_weight)
    torch._foreach_lerp_(m, g, float(step.first_weight))
    torch._foreach_mul_(v, 1 - second_weight)
    torch._foreach_addcmul_(v, g, g, second_weight)
    roots = torch._foreach_sqrt(v)
    torch._foreach_add_(roots, float(step.epsilon))
    for part, share in ((m, 1 - step.newest_share), (g, step.newest_share)):
        torch._foreach_addcdiv_(w, part, roots, -share * float(step_size))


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
    gradients = list(torch.autograd.grad(loss, parameters, allow_unused=True))
    # Unlike `backward`, this leaves a convolution's gradient permuted. Its norm and its sample
    # would each copy it, and on a GPU `_foreach` would fall back to one kernel for each weight.
    for index, gradient in enumerate(gradients):
        if gradient is not None and not gradient.is_sparse:
            gradients[index] = gradient.contiguous()
    return extra, gradients


def as_gradient(given: Any, variable: Variable) -> Tensor:
    return keras.ops.convert_to_tensor(given, variable.dtype).detach()


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor:
    return gradient.to_dense()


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
