"""PyTorch. Steps run eagerly, so branches and loops are Python's.

An operation on a few numbers costs several times as much on a tensor as in NumPy, so the functions
here take NumPy's arrays and scalars too. Without that, a step on a CPU takes 11 to 17% longer.
Without `overwrite`, it takes 8 to 44% longer.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import torch

from keras_adasgd.backend import defaults
from keras_adasgd.backend.types import Revision, Tensor, Variable

stop_gradient = torch.detach
joined = torch.cat
stateless_apply = keras.Optimizer.stateless_apply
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
    return tensor if factor == 1 else tensor * factor.item() if factor else torch.zeros_like(tensor)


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


def maybe_numpy(tensor: Tensor) -> Tensor:
    return tensor if makes_host_wait(tensor) else tensor.numpy()


def on_device(value: Tensor, like: Tensor) -> Tensor:
    if isinstance(value, torch.Tensor):
        return value
    if isinstance(value, np.generic):
        return torch.full((), value.item(), dtype=_torch_type(value.dtype), device=like.device)
    # CUDA takes a copy before it returns. Other devices might read the array after it is freed.
    return torch.from_numpy(value).to(like.device, non_blocking=like.is_cuda)


def step_constant(array: np.ndarray, like: Tensor) -> Tensor:
    return maybe_numpy(torch.as_tensor(array, device=like.device))


def packed(cells: Mapping[int, Tensor], length: int, dtype: str) -> Tensor:
    like = next((cell for cell in cells.values() if isinstance(cell, torch.Tensor)), None)
    if like is None:
        vector = np.zeros(length, dtype)
        vector[list(cells)] = list(cells.values())
        return vector
    scalars = [zero(dtype, like)] * length
    for place, cell in cells.items():
        scalars[place] = cast(on_device(cell, like), dtype)
    return torch.stack(scalars)


def reshape(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    return tensor if tensor.shape == shape else tensor.reshape(shape)


def stack(tensors: Sequence[Tensor], axis: int = 0) -> Tensor:
    return _library(tensors[0]).stack(tensors, axis)


def unstack(vector: Tensor) -> Sequence[Tensor]:
    return vector.unbind() if isinstance(vector, torch.Tensor) else list(vector)


opaque_unstack = unstack


def _method(tensor: Tensor, name: str, overwrite: bool) -> Any:
    """A sharded tensor is never overwritten, since the result may need another layout."""
    return getattr(tensor, f"{name}_" if overwrite and type(tensor) is torch.Tensor else name)


def lerp(start: Tensor, end: Tensor, weight: Tensor, overwrite: bool) -> Tensor:
    return _method(start, "lerp", overwrite)(end, _operand(weight))


def lerp_square(start: Tensor, root: Tensor, weight: Tensor, overwrite: bool) -> Tensor:
    return lerp(start, root * root, weight, overwrite)


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor, overwrite: bool) -> Tensor:
    if isinstance(factor, torch.Tensor):
        return _method(tensor, "addcmul", overwrite)(other, factor)
    return _method(tensor, "add", overwrite)(other, alpha=float(factor))


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor, overwrite: bool) -> Tensor:
    return _method(matrix, "addcmul", overwrite)(column, row, value=-1)


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    with torch.no_grad():  # Autograd refuses `out`, which saves a temporary.
        root = torch.sqrt(square).add_(epsilon)
        return torch.div(tensor, root, out=root)


def total(tensor: Tensor) -> Tensor:
    return tensor.sum()


def sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    return torch.dot(left.ravel(), right.ravel())


def sum_of_bits(tensor: Tensor) -> Tensor:
    return whole(tensor).float().view(torch.int32).sum(dtype=torch.int32)


def whole(tensor: Tensor) -> Tensor:
    """Under `ModelParallel`, even a scalar may be spread over processes."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def on_host(tensor: Tensor) -> np.ndarray:
    return keras.ops.convert_to_numpy(whole(tensor))


def places(flat: np.ndarray, like: Variable) -> Any:
    return torch.as_tensor(flat, device=read(like).device)


def gathered(tensor: Tensor, places: Any) -> Tensor:
    return tensor.ravel().index_select(0, places)  # `take` has no kernel on Apple silicon.


def taken(vector: Tensor, indices: Tensor) -> Tensor:
    return vector.index_select(0, indices) if isinstance(vector, torch.Tensor) else vector[indices]


def row_means(rows: Tensor) -> Tensor:
    return rows.sum(-1) / rows.shape[-1]


def least(rows: Tensor) -> Tensor:
    return _library(rows).amin(rows, -1)


def sorted_at(vector: Tensor, indices: Tensor) -> Tensor:
    entries = taken(vector, indices)
    return entries.sort().values if isinstance(entries, torch.Tensor) else np.sort(entries)


def product(equation: str, left: Tensor, right: Tensor) -> Tensor:
    multiply, device = functools.partial(torch.einsum, equation), left.device.type
    with torch.autocast(device, enabled=False):
        if left.dtype is torch.float32 and _rounds_products(device):
            return defaults.split_product(multiply, lambda t: t.bfloat16().float(), left, right)
        return multiply(left, right)


def _rounds_products(device: str) -> bool:
    """Whether a product of float32 may be taken in TF32 or bfloat16."""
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


def store(variable: Variable, value: Tensor) -> None:
    variable.assign(value if isinstance(value, torch.Tensor) else on_device(value, read(variable)))


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    return defaults.revised_if(bool(whole(condition)), revisions)


def if_needed(condition: Tensor, compute: Callable[[], Any], unused: Any) -> Any:
    return compute() if isinstance(condition, torch.Tensor) or condition else unused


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


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor:
    return gradient.to_dense().contiguous()


def in_several_processes() -> bool:
    group = torch.distributed
    return group.is_available() and group.is_initialized() and group.get_world_size() > 1
