"""JAX. Its compiler sums over devices by itself, so a step sees one replica and the whole batch."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np
from jax.experimental import multihost_utils

from keras_adasgd.backend.types import AdamKernel, Revision, Tensor, Variable
from keras_adasgd.backend.unreplicated import *  # noqa: F403

isfinite = jnp.isfinite
sqrt = jnp.sqrt
exp = jnp.exp
expm1 = jnp.expm1
log = jnp.log
stop_gradient = jax.lax.stop_gradient
zeros_like = jnp.zeros_like
cast = jnp.astype
reshape = jnp.reshape
stack = jnp.stack
joined = jnp.concatenate
unstack = jnp.unstack
taken = functools.partial(jnp.take, axis=0, mode="clip")
total = jnp.sum
row_sums = functools.partial(jnp.sum, axis=-1)
row_means = functools.partial(jnp.mean, axis=-1)
least = functools.partial(jnp.min, axis=-1)
column_sums = functools.partial(jnp.sum, axis=-2)
traces = functools.partial(jnp.trace, axis1=1, axis2=2)
where = jnp.where
maximum = jnp.maximum
minimum = jnp.minimum
constant = jnp.asarray
outside_graph = jax.ensure_compile_time_eval
without_gradients = contextlib.nullcontext


def times_or_zero(tensor: Tensor, factor: Tensor) -> Tensor:
    return jnp.where(factor == 0, 0, tensor * factor)


def zero(dtype: str, like: Tensor) -> Tensor:
    return np.zeros((), dtype)


def small(tensor: Tensor) -> Tensor:
    return tensor


uncompiled = small


def placed(value: Tensor, like: Tensor) -> Tensor:
    return value


def kept(array: np.ndarray, like: Tensor) -> Tensor:
    return array


def packed(cells: Mapping[int, Tensor], length: int, dtype: str) -> Tensor:
    vector = jnp.zeros(length, dtype)
    for place, scalar in cells.items():
        vector = jnp.where(np.arange(length) == place, cast(scalar, dtype), vector)
    return vector


def computed_once(tensor: Tensor) -> Tensor:
    if is_eager(tensor):
        return tensor
    real = tensor if jnp.issubdtype(tensor.dtype, jnp.floating) else cast(tensor, "float32")
    return cast(real / jax.lax.optimization_barrier(jnp.ones_like(real)), tensor.dtype)


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor) -> Tensor:
    return tensor + other * factor


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    return tensor / (jnp.sqrt(square) + epsilon)


def add_all(tensors: Sequence[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])


def sum_of_squares(tensor: Tensor) -> Tensor:
    return jnp.sum(jnp.square(tensor))


def sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    return jnp.sum(left * right)


def sum_of_bits(tensor: Tensor) -> Tensor:
    return jnp.sum(jax.lax.bitcast_convert_type(cast(tensor, "float32"), "int32"), dtype="int32")


def on_host(tensor: Tensor) -> np.ndarray:
    if not tensor.is_fully_addressable:
        tensor = multihost_utils.process_allgather(tensor, tiled=True)
    return np.asarray(tensor)


def places(flat: np.ndarray, shape: Sequence[int], like: Variable) -> Any:
    shape = [max(side, 1) for side in shape] or [1]
    return np.stack(np.unravel_index(flat, shape), 1).astype("int32")


def gathered(tensor: Tensor, places: Any) -> Tensor:
    tensor = tensor if tensor.ndim else tensor[None]
    axes = tuple(range(tensor.ndim))
    numbers = jax.lax.GatherDimensionNumbers((), axes, axes)
    return jax.lax.gather(tensor, places, numbers, (1,) * tensor.ndim, mode="promise_in_bounds")


def shares(tensor: Tensor) -> Sequence[Tensor]:
    if is_eager(tensor):
        return jnp.unstack(tensor)
    pairs = jax.lax.optimization_barrier(
        [np.array([i, i + 1], "uint32") for i in range(len(tensor))]
    )
    return [_at(tensor, pair) for pair in pairs]


@jax.jit
def _at(tensor: Tensor, pair: Tensor) -> Tensor:
    return jax.lax.dynamic_index_in_dim(tensor, pair[0], keepdims=False)


def sorted_at(vector: Tensor, indices: np.ndarray) -> Tensor:
    return jnp.sort(taken(vector, indices), stable=False)


def matmul(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    return (left.mT if transpose_left else left) @ (right.mT if transpose_right else right)


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    return matrix - column * row


product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def columns_by_falling(keys: Tensor, matrix: Tensor) -> Tensor:
    return jnp.take_along_axis(matrix, jnp.argsort(-keys)[:, None], -1, mode="promise_in_bounds")


def orthonormalized(matrix: Tensor) -> Tensor:
    """Decompose the matrices one at a time, to avoid a deadlock in jaxlib 0.10.

    On a CPU, the QR of a stack occupies a thread of XLA's pool while it waits for other threads.
    With as many stacks as threads, all of them wait for ever.
    """
    return jax.lax.map(_orthonormalized, matrix)


def _orthonormalized(matrix: Tensor) -> Tensor:
    return jnp.linalg.qr(matrix)[0]


def is_eager(tensor: Tensor) -> bool:
    return not isinstance(tensor, jax.core.Tracer)


def makes_host_wait(tensor: Tensor) -> bool:
    return False


def read(variable: Variable) -> Tensor:
    return variable.value


snapshot = read
store = keras.Variable.assign


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    if is_eager(condition):
        return (revised(old) if condition else old for revised, old in revisions)

    def if_due(revised: Callable[[Any], Any], old: Any) -> Any:
        first = condition, old
        return jax.lax.while_loop(lambda s: s[0], lambda s: (False, revised(s[1])), first)[1]

    functions, groups = zip(*revisions, strict=True)
    return if_due(lambda groups: list(map(if_due, functions, groups)), list(groups))


def after(earlier: Tensor, tensor: Tensor) -> Tensor:
    if is_eager(tensor):
        return tensor
    return tensor * jnp.maximum(cast(earlier.ravel()[0] > 0, tensor.dtype), 1)


def if_needed(condition: Tensor, compute: Callable[[], Any], unused: Any) -> Any:
    return compute()


def adam_kernel() -> AdamKernel | None:
    return None


def differentiate(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], variables: Sequence[Variable]
) -> tuple[Any, list[Any]]:
    gradients, extra = jax.grad(function, has_aux=True)([read(v) for v in variables])
    return extra, gradients


def as_gradient(given: Any, variable: Variable) -> Tensor:
    return keras.ops.convert_to_tensor(given, variable.dtype, sparse=False)


def fits(gradient: Tensor, variable: Variable) -> bool:
    return bool(gradient.shape == variable.shape)


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor:
    return gradient
