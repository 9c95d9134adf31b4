"""JAX."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np
from jax.experimental import multihost_utils

from keras_adasgd.backend import defaults
from keras_adasgd.backend.types import Revision, State, Tensor, Variable

isfinite, sqrt, exp, expm1, log = jnp.isfinite, jnp.sqrt, jnp.exp, jnp.expm1, jnp.log
where, maximum, minimum = jnp.where, jnp.maximum, jnp.minimum
constant, zeros_like, cast, reshape = jnp.asarray, jnp.zeros_like, jnp.astype, jnp.reshape
stack, unstack, joined = jnp.stack, jnp.unstack, jnp.concatenate
stop_gradient = jax.lax.stop_gradient
taken = functools.partial(jnp.take, axis=0, mode="clip")
total = jnp.sum
row_means = functools.partial(jnp.mean, axis=-1)
least = functools.partial(jnp.min, axis=-1)
column_sums = functools.partial(jnp.sum, axis=-2)
traces = functools.partial(jnp.trace, axis1=1, axis2=2)
product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
outside_graph = jax.ensure_compile_time_eval


def times_or_zero(tensor: Tensor, factor: Tensor) -> Tensor:
    return jnp.where(factor == 0, 0, tensor * factor)


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    return tensor / (jnp.sqrt(square) + epsilon)


def sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    return jnp.sum(left * right)


def sum_of_bits(tensor: Tensor) -> Tensor:
    if tensor.dtype.itemsize == 2:
        bits = tensor.view("int16") + jax.lax.optimization_barrier(jnp.int16(0))
        tensor = bits.view(tensor.dtype)
    return jnp.sum(cast(tensor, "float32").view("int32"), dtype="int32")


def sorted_at(vector: Tensor, indices: np.ndarray) -> Tensor:
    return jnp.sort(taken(vector, indices), stable=False)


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


def places(flat: np.ndarray, like: Variable) -> Any:
    shape = [max(side, 1) for side in like.shape] or [1]
    return np.stack(np.unravel_index(flat, shape), 1).astype("int32")


def gathered(tensor: Tensor, places: Any) -> Tensor:
    tensor = tensor if tensor.ndim else tensor[None]
    axes = tuple(range(tensor.ndim))
    numbers = jax.lax.GatherDimensionNumbers((), axes, axes)
    return jax.lax.gather(tensor, places, numbers, (1,) * tensor.ndim, mode="promise_in_bounds")


def packed(cells: Mapping[int, Tensor], length: int, dtype: str) -> Tensor:
    vector = jnp.zeros(length, dtype)
    for place, scalar in cells.items():
        vector = jnp.where(np.arange(length) == place, cast(scalar, dtype), vector)
    return vector


def fusion_barrier(tensor: Tensor) -> Tensor:
    if is_eager(tensor):
        return tensor
    real = tensor if jnp.issubdtype(tensor.dtype, jnp.floating) else cast(tensor, "float32")
    return cast(real / jax.lax.optimization_barrier(jnp.ones_like(real)), tensor.dtype)


def opaque_unstack(vector: Tensor) -> Sequence[Tensor]:
    if is_eager(vector):
        return jnp.unstack(vector)
    pairs = [np.array([i, i + 1], "uint32") for i in range(len(vector))]
    return [_at(vector, pair) for pair in jax.lax.optimization_barrier(pairs)]


@jax.jit
def _at(vector: Tensor, pair: Tensor) -> Tensor:
    return jax.lax.dynamic_index_in_dim(vector, pair[0], keepdims=False)


def is_eager(tensor: Tensor) -> bool:
    return not isinstance(tensor, jax.core.Tracer)


def on_host(tensor: Tensor) -> np.ndarray:
    if not tensor.is_fully_addressable:
        tensor = multihost_utils.process_allgather(tensor, tiled=True)
    return np.asarray(tensor)


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    for index, variable in enumerate(variables):
        variable.assign(where(condition, make_value(index), variable.value))


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    if is_eager(condition):
        return defaults.revised_if(condition, revisions)

    def if_due(revised: Callable[[Any], Any], old: Any) -> Any:
        first = condition, old
        return jax.lax.while_loop(lambda s: s[0], lambda s: (False, revised(s[1])), first)[1]

    functions, groups = zip(*revisions, strict=True)
    return if_due(lambda groups: list(map(if_due, functions, groups)), list(groups))


def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    """Outside `jit`, JAX's own loop would compile its body anew on every step."""
    while is_eager(condition := keep_going(state)):
        if not condition:
            return state
        state = advance(state)
    return jax.lax.while_loop(keep_going, advance, state)


def after(earlier: Tensor, tensor: Tensor, others: Any) -> tuple[Tensor, Any]:
    if not is_eager(tensor):
        tensor = tensor * jnp.maximum(cast(earlier.ravel()[0] > 0, tensor.dtype), 1)
    return tensor, others


def differentiate(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], variables: Sequence[Variable]
) -> tuple[Any, list[Any]]:
    gradients, extra = jax.grad(function, has_aux=True)([v.value for v in variables])
    return extra, gradients


def as_gradient(given: Any, variable: Variable) -> Tensor:
    return keras.ops.convert_to_tensor(given, variable.dtype, sparse=False)


def stateless_apply(optimizer: keras.Optimizer, state: Any, gradients: Any, weights: Any) -> Any:
    """On a mesh with explicit axes, let the compiler shard all but the results."""
    step = functools.partial(keras.Optimizer.stateless_apply, optimizer)
    arrays = [each for each in jax.tree.leaves(weights) if isinstance(each, jax.Array)]
    if not any(jax.typeof(array).sharding.mesh.explicit_axes for array in arrays):
        return step(state, gradients, weights)
    mesh = next(m for array in arrays if (m := jax.typeof(array).sharding.mesh).explicit_axes)
    specs = jax.tree.map(lambda each: jax.typeof(each).sharding.spec, (list(weights), list(state)))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(step, out_sharding=specs)(state, gradients, weights)
