"""Trials on JAX."""

from collections.abc import Callable, Sequence

import jax

from keras_adasgd.adasgd.backend.defaults import *  # noqa: F403
from keras_adasgd.adasgd.backend.defaults import State
from keras_adasgd.backend import Tensor, Variable, is_eager, where


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    for index, variable in enumerate(variables):
        variable.assign(where(condition, make_value(index), variable.value))


# Outside `jit`, JAX's own control flow would compile its body anew on every step.
def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    while is_eager(condition := keep_going(state)):
        if not condition:
            return state
        state = advance(state)
    return jax.lax.while_loop(keep_going, advance, state)
