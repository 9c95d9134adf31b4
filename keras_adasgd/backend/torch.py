"""PyTorch. Steps run eagerly, so branches and loops are Python's.

An operation on a few numbers costs several times as much on a tensor as in NumPy. The functions
here therefore take NumPy's arrays and scalars too, which `small` makes where that costs no wait.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import torch

from keras_adasgd.backend.types import AdamKernel, AdamOperands, Revision, Tensor, Variable
from keras_adasgd.backend.unreplicated import *  # noqa: F403

stop_gradient = torch.detach
joined = torch.cat
outside_graph = contextlib.nullcontext
uncompiled = torch.compiler.disable


@contextlib.contextmanager
def without_gradients() -> Iterator[None]:
    with torch.no_grad(), np.errstate(all="ignore"):
        yield


@functools.cache
def numpy_type(dtype: Any) -> Any:
    return np.dtype(keras.backend.standardize_dtype(dtype)).type


@functools.cache
def _torch_type(dtype: Any) -> torch.dtype:
    found: torch.dtype = getattr(torch, keras.backend.standardize_dtype(dtype))
    return found


def _library(tensor: Tensor) -> Any:
    return torch if isinstance(tensor, torch.Tensor) else np


def _elementwise(name: str) -> Callable[[Tensor], Tensor]:
    return lambda tensor: getattr(_library(tensor), name)(tensor)


isfinite, sqrt, exp, expm1, log = map(_elementwise, ("isfinite", "sqrt", "exp", "expm1", "log"))


def zeros_like(tensor: Tensor) -> Tensor:
    if isinstance(tensor, np.generic):
        return type(tensor)(0)
    return _library(tensor).zeros_like(tensor)


def where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    if isinstance(condition, torch.Tensor):
        return torch.where(condition, _operand(a), _operand(b))
    if isinstance(condition, np.ndarray):
        return np.where(condition, a, b)
    chosen, other = (a, b) if condition else (b, a)
    return chosen if hasattr(chosen, "dtype") else zeros_like(other) + chosen


def maximum(a: Tensor, b: Tensor) -> Tensor:
    if isinstance(b, torch.Tensor):
        a, b = b, a
    return torch.clamp(a, min=_operand(b)) if isinstance(a, torch.Tensor) else np.maximum(a, b)


def minimum(a: Tensor, b: Tensor) -> Tensor:
    if isinstance(b, torch.Tensor):
        a, b = b, a
    return torch.clamp(a, max=_operand(b)) if isinstance(a, torch.Tensor) else np.minimum(a, b)


def _operand(value: Tensor) -> Tensor:
    return value.item() if isinstance(value, np.generic) else value


def times_or_zero(tensor: Tensor, factor: Tensor) -> Tensor:
    if isinstance(factor, torch.Tensor):
        return torch.where(factor == 0, 0, tensor * factor)
    return tensor * factor.item() if factor else torch.zeros_like(tensor)


def cast(tensor: Tensor, dtype: Any) -> Tensor:
    if isinstance(tensor, torch.Tensor):
        wanted = _torch_type(dtype)
        return tensor if tensor.dtype is wanted else tensor.to(wanted)
    return numpy_type(dtype)(tensor)


def constant(value: Any, dtype: Any) -> Tensor:
    if isinstance(value, int | float):
        return numpy_type(dtype)(value)
    return keras.ops.convert_to_tensor(value, keras.backend.standardize_dtype(dtype))


def zero(dtype: str, like: Tensor) -> Tensor:
    return like.new_zeros((), dtype=_torch_type(dtype))


def makes_host_wait(tensor: Tensor) -> bool:
    return not tensor.is_cpu or in_several_processes()


def small(tensor: Tensor) -> Tensor:
    return tensor if makes_host_wait(tensor) else tensor.numpy()


def placed(value: Tensor, like: Tensor) -> Tensor:
    if isinstance(value, torch.Tensor):
        return value
    if isinstance(value, np.generic):
        return torch.full((), value.item(), dtype=_torch_type(value.dtype), device=like.device)
    # CUDA takes a copy before it returns. Other devices might read the array after it is freed.
    return torch.from_numpy(value).to(like.device, non_blocking=like.is_cuda)


def kept(array: np.ndarray, like: Tensor) -> Tensor:
    return small(torch.as_tensor(array, device=like.device))


def packed(cells: Mapping[int, Tensor], length: int, dtype: str) -> Tensor:
    like = next((cell for cell in cells.values() if isinstance(cell, torch.Tensor)), None)
    if like is None:
        vector = np.zeros(length, dtype)
        vector[list(cells)] = list(cells.values())
        return vector
    scalars = [zero(dtype, like)] * length
    for place, cell in cells.items():
        scalars[place] = cast(placed(cell, like), dtype)
    return torch.stack(scalars)


def reshape(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    return tensor if tensor.shape == shape else tensor.reshape(shape)


def stack(tensors: Sequence[Tensor], axis: int = 0) -> Tensor:
    return _library(tensors[0]).stack(tensors, axis)


def unstack(vector: Tensor) -> Sequence[Tensor]:
    return vector.unbind() if isinstance(vector, torch.Tensor) else list(vector)


shares = unstack


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor) -> Tensor:
    if isinstance(factor, torch.Tensor):
        return torch.addcmul(tensor, other, factor)
    return torch.add(tensor, other, alpha=float(factor))


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    with torch.no_grad():  # Autograd refuses `out`, which saves a temporary.
        root = torch.sqrt(square).add_(epsilon)
        return torch.div(tensor, root, out=root)


def total(tensor: Tensor) -> Tensor:
    return tensor.sum()


def add_all(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.stack(list(tensors)).sum(0)


def sum_of_squares(tensor: Tensor) -> Tensor:
    flat = tensor.ravel()
    return torch.dot(flat, flat)


def sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    return torch.dot(left.ravel(), right.ravel())


def sum_of_bits(tensor: Tensor) -> Tensor:
    return whole(tensor).float().view(torch.int32).sum(dtype=torch.int32)


def whole(tensor: Tensor) -> Tensor:
    """Under `ModelParallel`, even a scalar may be spread over processes."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def on_host(tensor: Tensor) -> np.ndarray:
    return keras.ops.convert_to_numpy(whole(tensor))


def computed_once(tensor: Tensor) -> Tensor:
    return tensor


def places(flat: np.ndarray, shape: Sequence[int], like: Variable) -> Any:
    return torch.as_tensor(flat, device=read(like).device)


def gathered(tensor: Tensor, places: Any) -> Tensor:
    return tensor.ravel().index_select(0, places)  # `take` has no kernel on Apple silicon.


def taken(vector: Tensor, indices: Tensor) -> Tensor:
    return vector.index_select(0, indices) if isinstance(vector, torch.Tensor) else vector[indices]


def row_sums(rows: Tensor) -> Tensor:
    return rows.sum(-1)


def row_means(rows: Tensor) -> Tensor:
    return rows.sum(-1) / rows.shape[-1]


def least(rows: Tensor) -> Tensor:
    return _library(rows).amin(rows, -1)


def sorted_at(vector: Tensor, indices: Tensor) -> Tensor:
    entries = taken(vector, indices)
    return entries.sort().values if isinstance(entries, torch.Tensor) else np.sort(entries)


def matmul(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    return (left.mT if transpose_left else left) @ (right.mT if transpose_right else right)


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    return torch.addcmul(matrix, column, row, value=-1)


def product(equation: str, left: Tensor, right: Tensor) -> Tensor:
    dtype, device = left.dtype, left.device.type
    if _rounds_products(device):
        left, right = left.double(), right.double()
    with torch.autocast(device, enabled=False):
        return torch.einsum(equation, left, right).to(dtype)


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


def is_eager(tensor: Tensor) -> bool:
    return True


def read(variable: Variable) -> Tensor:
    return variable.value.detach()


def snapshot(variable: Variable) -> Tensor:
    return read(variable).clone()


def store(variable: keras.Variable, value: Tensor) -> None:
    variable.assign(value if isinstance(value, torch.Tensor) else placed(value, read(variable)))


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    is_due = bool(whole(condition))
    return (revised(old) if is_due else old for revised, old in revisions)


def after(earlier: Tensor, tensor: Tensor) -> Tensor:
    return tensor


def if_needed(condition: Tensor, compute: Callable[[], Any], unused: Any) -> Any:
    return compute() if isinstance(condition, torch.Tensor) or condition else unused


def adam_kernel() -> AdamKernel | None:
    return _adam


def _adam(operands: Sequence[AdamOperands], *weights: Tensor | None) -> None:
    *variables, g, step_sizes, epsilons, shrinks, pulls = map(list, zip(*operands, strict=True))
    w, m, v = (list(map(read, group)) for group in variables)
    first, second, newest = (
        [weight] * len(g) if isinstance(weight, torch.Tensor) else _operand(weight)
        for weight in weights
    )
    torch._foreach_lerp_(m, g, first)
    momenta = torch._foreach_lerp(m, g, newest) if newest else m
    torch._foreach_mul_(g, g)
    torch._foreach_lerp_(v, g, second)
    for square, root in zip(v, g, strict=True):
        torch.sqrt(square, out=root)
    torch._foreach_add_(g, epsilons)
    each = zip(w, momenta, g, step_sizes, shrinks, pulls, strict=True)
    for weight, momentum, root, step_size, shrink, pulled in each:
        direction = torch.div(momentum, root, out=root)
        if shrink is not None:
            matrix = direction.view(len(shrink.direction), -1)
            matrix.addcmul_(shrink.removed, shrink.direction.T @ matrix, value=-1)
        if pulled is not None:
            direction = pulled(direction, weight)
        weight.addcmul_(direction, step_size, value=-1)


def differentiate(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], variables: Sequence[Variable]
) -> tuple[Any, list[Any]]:
    """Like Keras's own step, this fills `grad`, and leaves out a parameter that is frozen."""
    parameters = [variable.value for variable in variables]
    with torch.enable_grad():
        loss, extra = function(parameters)
    for parameter in parameters:
        parameter.grad = None
    if loss.requires_grad:
        loss.backward()
    return extra, [parameter.grad for parameter in parameters]


def as_gradient(given: Any, variable: Variable) -> Tensor:
    if isinstance(given, torch.Tensor):
        return cast(given, variable.dtype).detach().to(variable.value.device)
    return keras.ops.convert_to_tensor(given, variable.dtype)


def fits(gradient: Tensor, variable: Variable) -> bool:
    return bool(gradient.shape == variable.shape)


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor:
    # On a GPU, `_foreach` falls back to one kernel for each weight if any strides differ.
    return gradient.to_dense().contiguous()


def in_several_processes() -> bool:
    group = torch.distributed
    return group.is_available() and group.is_initialized() and group.get_world_size() > 1
