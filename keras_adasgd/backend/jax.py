"""JAX. Its compiler sums over devices by itself, so a step sees one replica and the whole batch."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import keras
import numpy as np

from keras_adasgd.backend import shared
from keras_adasgd.backend.shared import *  # noqa: F403
from keras_adasgd.backend.types import AdamKernel, Tensor, Variable

State = TypeVar("State")

isfinite = jnp.isfinite
sqrt = jnp.sqrt
exp = jnp.exp
expm1 = jnp.expm1
log = jnp.log
stop_gradient = jax.lax.stop_gradient
zeros_like = jnp.zeros_like
cast = jnp.astype
reshape = jnp.reshape
concatenate = jnp.concatenate
stack = jnp.stack
unstack = jnp.unstack
fetched = list
total = jnp.sum
every = jnp.all
where = jnp.where
maximum = jnp.maximum
minimum = jnp.minimum
constant = jnp.asarray
outside_graph = jax.ensure_compile_time_eval
without_gradients = contextlib.nullcontext
compiled = uncompiled = shared.traced_if_eager


def packed(cells: Mapping[int, Tensor], like: Tensor) -> Tensor:
    vector = jnp.zeros_like(like)
    for place, scalar in cells.items():
        vector = jnp.where(np.arange(len(like)) == place, cast(scalar, like.dtype), vector)
    return vector


def computed_once(tensor: Tensor) -> Tensor:
    if is_eager(tensor):
        return tensor
    real = tensor if jnp.issubdtype(tensor.dtype, jnp.floating) else cast(tensor, "float32")
    return cast(real / jax.lax.optimization_barrier(jnp.ones_like(real)), tensor.dtype)


def kept(array: np.ndarray, like: Tensor) -> Tensor:
    return array


def placed(value: Tensor, like: Tensor) -> Tensor:
    return value


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor) -> Tensor:
    return tensor + other * factor


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    return tensor / (jnp.sqrt(square) + epsilon)


def add_all(tensors: Sequence[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])


def sum_of_squares(tensor: Tensor) -> Tensor:
    return jnp.sum(jnp.square(tensor))


def places(flat: np.ndarray, variable: Variable) -> Any:
    shape = [max(side, 1) for side in variable.shape] or [1]
    return np.stack(np.unravel_index(flat, shape), 1).astype("int32")


def gathered(tensor: Tensor, places: Any) -> Tensor:
    tensor = tensor if tensor.ndim else tensor[None]
    axes = tuple(range(tensor.ndim))
    numbers = jax.lax.GatherDimensionNumbers((), axes, axes)
    return jax.lax.gather(tensor, places, numbers, (1,) * tensor.ndim, mode="promise_in_bounds")


def taken(vector: Tensor, indices: np.ndarray) -> Tensor:
    return gathered(vector, indices[:, None])


def squared_norms(tensors: Sequence[Tensor], dtype: str) -> Tensor:
    return jnp.stack([cast(sum_of_squares(tensor), dtype) for tensor in tensors])


def row_means(rows: Tensor) -> Tensor:
    return rows.mean(-1)


def least(rows: Tensor) -> Tensor:
    return rows.min(-1)


def sorted_at(vector: Tensor, indices: np.ndarray) -> Tensor:
    return jnp.sort(taken(vector, indices), stable=False)


def matmul(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    return (left.T if transpose_left else left) @ (right.T if transpose_right else right)


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    return matrix - column * row


def product(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    left, right = left.T if transpose_left else left, right.T if transpose_right else right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def traces(matrices: Tensor) -> Tensor:
    return jnp.trace(matrices, axis1=1, axis2=2)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(-2)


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


def is_dense(tensor: Tensor) -> bool:
    return isinstance(tensor, jax.Array)


def is_eager(tensor: Tensor) -> bool:
    return not isinstance(tensor, jax.core.Tracer)


def makes_host_wait(tensor: Tensor) -> bool:
    return False


def read(variable: Variable) -> Tensor:
    return variable.value


snapshot = read


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    for index, variable in enumerate(variables):
        variable.assign(jnp.where(condition, make_value(index), variable.value))


def assign_rarely(
    condition: Tensor, variables: Sequence[Variable], make_values: Callable[[], list[Tensor]]
) -> None:
    values = [variable.value for variable in variables]
    if not is_eager(condition):
        values = jax.lax.cond(condition, make_values, values.copy)
    elif condition:
        values = make_values()
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


def adam_kernel() -> AdamKernel | None:
    return None


def swapped(
    variables: Sequence[Variable], values: Sequence[Tensor]
) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()  # Every variable is read through Keras.


def noise_replay(
    variables: Sequence[Variable],
) -> Callable[[], contextlib.AbstractContextManager[None]]:
    return contextlib.nullcontext  # JAX has no generator of its own.


# Outside `jit`, JAX's own control flow would compile its body anew on every step.
def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    while is_eager(condition := keep_going(state)):
        if not condition:
            return state
        state = advance(state)
    return jax.lax.while_loop(keep_going, advance, state)


def differentiate(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], variables: Sequence[Variable]
) -> tuple[Any, list[Any]]:
    gradients, extra = jax.grad(function, has_aux=True)([read(v) for v in variables])
    return extra, gradients


def as_gradient(given: Any, variable: Variable) -> Tensor:
    return keras.ops.convert_to_tensor(given, variable.dtype, sparse=False)


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor:
    return gradient


def in_several_processes() -> bool:
    return False


def check_distribution() -> None:
    """Every distribution of JAX is synchronous."""
