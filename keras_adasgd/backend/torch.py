"""PyTorch. Steps run eagerly, so branches and loops are Python's."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import keras
import numpy as np
import torch

from keras_adasgd.backend import torch_scalars
from keras_adasgd.backend.shared import *  # noqa: F403
from keras_adasgd.backend.types import AdamKernel, AdamOperands, Tensor, Variable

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

exp = torch.exp
expm1 = torch.expm1
log = torch.log
stop_gradient = torch.detach
reshape = torch.reshape
concatenate = torch.cat
stack = torch.stack
total = torch.sum
every = torch.all
outside_graph = contextlib.nullcontext
compiled = torch.compile
uncompiled = torch.compiler.disable


@contextlib.contextmanager
def without_gradients() -> Iterator[None]:
    with torch.no_grad(), np.errstate(all="ignore"):
        yield


def unstack(vector: Tensor) -> Sequence[Tensor]:
    return vector.unbind() if isinstance(vector, torch.Tensor) else list(vector)


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor) -> Tensor:
    if isinstance(factor, torch.Tensor):
        return torch.addcmul(tensor, other, factor)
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


def computed_once(tensor: Tensor) -> Tensor:
    return tensor


def kept(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(array, device=like.device)


def places(flat: np.ndarray, variable: Variable) -> Any:
    return kept(flat, read(variable))


def gathered(tensor: Tensor, places: Any) -> Tensor:
    return torch.take(tensor, places)


def taken(vector: Tensor, indices: Tensor) -> Tensor:
    return vector.index_select(0, indices)


def squared_norms(tensors: Sequence[Tensor], dtype: str) -> Tensor:
    if tensors[0].is_cpu:  # There a product is faster than a norm, and rounds less.
        return torch.stack([cast(sum_of_squares(tensor), dtype) for tensor in tensors])
    return torch.stack([cast(norm, dtype) for norm in torch._foreach_norm(tensors)]).square()


def row_means(rows: Tensor) -> Tensor:
    return rows.mean(-1)


def least(rows: Tensor) -> Tensor:
    return rows.amin(-1)


def sorted_at(vector: Tensor, indices: Tensor) -> Tensor:
    return taken(vector, indices).sort().values


def matmul(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    return (left.T if transpose_left else left) @ (right.T if transpose_right else right)


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    return torch.addcmul(matrix, column, row, value=-1)


def product(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    left, right = left.T if transpose_left else left, right.T if transpose_right else right
    dtype, device = left.dtype, left.device.type
    if _rounds_products(device):
        left, right = left.double(), right.double()
    with torch.autocast(device, enabled=False):
        return (left @ right).to(dtype)


def _rounds_products(device: str) -> bool:
    """Whether a product of float32 may be taken in TF32 or bfloat16."""
    if device == "mps":  # It has no float64 to turn to.
        return False
    library = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    try:
        return library.matmul.fp32_precision not in ("none", "ieee")
    except AttributeError:  # Before PyTorch 2.9. Since then this raises once the above is set.
        return torch.get_float32_matmul_precision() != "highest"


def traces(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).sum(1)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(-2)


def columns_by_falling(keys: Tensor, matrix: Tensor) -> Tensor:
    return torch.take_along_dim(matrix, torch.argsort(-keys, stable=True)[:, None], -1)


def orthonormalized(matrix: Tensor) -> Tensor:
    return torch.linalg.qr(matrix)[0]


def is_dense(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_nested


def is_eager(tensor: Tensor) -> bool:
    return True


def makes_host_wait(tensor: Tensor) -> bool:
    return not tensor.is_cpu


def read(variable: Variable) -> Tensor:
    return variable.value.detach()


def snapshot(variable: Variable) -> Tensor:
    return read(variable).clone()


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


def adam_kernel() -> AdamKernel | None:
    return _adam


def _adam(operands: Sequence[AdamOperands], first_weight: Tensor, second_weight: Tensor) -> None:
    *variables, g, step_sizes, epsilons, shrinks = map(list, zip(*operands, strict=True))
    w, m, v = (list(map(read, group)) for group in variables)
    torch._foreach_lerp_(m, g, [first_weight] * len(g))
    torch._foreach_mul_(g, g)
    torch._foreach_lerp_(v, g, [second_weight] * len(g))
    for square, root in zip(v, g, strict=True):
        torch.sqrt(square, out=root)
    torch._foreach_add_(g, epsilons)
    for weight, mean, root, step_size, shrink in zip(w, m, g, step_sizes, shrinks, strict=True):
        direction = torch.div(mean, root, out=root)
        if shrink is not None:
            matrix = direction.view(len(shrink.direction), -1)
            matrix.addcmul_(shrink.removed, shrink.direction.T @ matrix, value=-1)
        weight.addcmul_(direction, step_size, value=-1)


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


def noise_replay(
    variables: Sequence[Variable],
) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Keras's dropout draws from its device's generator unless it was given a seed."""
    devices = {variable.value.device for variable in variables}
    if torch.cuda.is_initialized():
        devices.add(torch.device("cuda", torch.cuda.current_device()))
    generators: list[tuple[Any, dict[str, Any]]] = [(torch, {})]
    for device in devices:
        if hasattr(module := getattr(torch, device.type, None), "get_rng_state"):
            generators.append((module, {"device": device}))

    def present() -> list[Tensor]:
        return [module.get_rng_state(**which) for module, which in generators]

    def rewind(states: Sequence[Tensor]) -> None:
        for (module, which), state in zip(generators, states, strict=True):
            module.set_rng_state(state, **which)

    earlier = present()

    @contextlib.contextmanager
    def replay() -> Iterator[None]:
        later = present()
        rewind(earlier)
        try:
            yield
        finally:
            rewind(later)

    return replay


def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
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
    # Unlike `backward`, this leaves a convolution's gradient permuted. Its norm would copy it,
    # and on a GPU `_foreach` would fall back to one kernel for each weight.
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
