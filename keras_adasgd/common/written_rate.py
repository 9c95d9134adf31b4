"""Honours a learning rate that was written from outside, as callbacks do.

It is used for the next step, and its ratio to the rule's own step size lasts as a multiplier.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor
from keras_adasgd.common.bounds import CEILING, Bounds


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    multiplier: Tensor = 1.0
    published: Tensor = 0.0  # What the optimizer itself last wrote to `learning_rate`.


def was_written(state: State, learning_rate: Tensor) -> Tensor:
    return (learning_rate != state.published) & (learning_rate >= 0) & (learning_rate <= CEILING)


def multiplier(state: State, learning_rate: Tensor, own: Tensor) -> Tensor:
    ratio = backend.minimum(learning_rate / own, CEILING)
    return backend.where(was_written(state, learning_rate) & (own > 0), ratio, state.multiplier)


def step_size(state: State, learning_rate: Tensor, own: Tensor, bounds: Bounds) -> Tensor:
    """The step size to take when the rule asks for `own`."""
    written = was_written(state, learning_rate)
    return bounds.clip(backend.where(written, learning_rate, state.multiplier * own))


def settled(state: State, learning_rate: float) -> State:
    """On the host: turn a rate that no step has used yet into the multiplier."""
    if state.published > 0 and was_written(state, learning_rate):
        return State(
            min(state.multiplier * learning_rate / state.published, CEILING), learning_rate
        )
    return state
