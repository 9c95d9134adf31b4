"""JAX. Its compiler sums over devices by itself, so a step sees one replica and the whole batch."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import keras

from keras_adasgd.backend import shared
from keras_adasgd.backend.shared import *  # noqa: F403
from keras_adasgd.backend.types import AdamKernel, Tensor, Variable

State = TypeVar("State")

isfinite = jnp.isfinite
sqrt = jnp.sqrt
stop_gradient = jax.lax.stop_gradient
zeros_like = jnp.zeros_like
cast = jnp.astype
reshape = jnp.reshape
trace = jnp.trace
concatenate = jnp.concatenate
unstack = list
fetched = list
total = jnp.sum
every = jnp.all
where = jnp.where
maximum = jnp.maximum
minimum = jnp.minimum
constant = jnp.asarray
outside_graph = jax.ensure_compile_time_eval
without_gradients = contextlib.nullcontext
compiled = uncompiled = shared.traced_once


def packed(scalars: Sequence[Tensor], length: int, dtype: str) -> Tensor:
    scalars = [cast(scalar, dtype) for scalar in scalars]
    vector, places = jnp.zeros(length, scalars[0].dtype), jnp.arange(length)
    for place, scalar in enumerate(scalars):
        vector = jnp.where(places == place, scalar, vector)
    return vector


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


def every_nth(tensor: Tensor, stride: int) -> Tensor:
    return jax.lax.slice(tensor.ravel(), (0,), (tensor.size,), (stride,))


def product(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    left, right = left.T if transpose_left else left, right.T if transpose_right else right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def column_sums(matrix: Tensor) -> Tensor:
    return matrix.sum(0)


def columns_by_falling(keys: Tensor, matrix: Tensor) -> Tensor:
    return matrix[:, jnp.argsort(-keys)]


def orthonormalized(matrix: Tensor) -> Tensor:
    return jnp.linalg.qr(matrix)[0]


def is_on_host(tensor: Tensor) -> bool:
    return not isinstance(tensor, jax.core.Tracer)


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
    if not is_on_host(condition):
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


def noise_replay() -> Callable[[], contextlib.AbstractContextManager[None]]:
    return contextlib.nullcontext  # JAX has no generator of its own.


# Outside `jit`, JAX's own control flow would compile its body anew on every step.
def while_loop(
    keep_going: Callable[[State], Tensor],
    advance: Callable[[State], State],
    state: State,
    assigned: Sequence[Variable] = (),
) -> State:
    while is_on_host(condition := keep_going(state)):
        if not condition:
            return state
        state = advance(state)

    def pack(state: State) -> tuple[State, list[Tensor]]:
        return state, [read(variable) for variable in assigned]

    def unpack(carried: tuple[State, list[Tensor]]) -> State:
        for variable, value in zip(assigned, carried[1], strict=True):
            variable.assign(value)
        return carried[0]

    return unpack(
        jax.lax.while_loop(
            lambda carried: keep_going(carried[0]),
            lambda carried: pack(advance(unpack(carried))),
            pack(state),
        )
    )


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
