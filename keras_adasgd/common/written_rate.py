"""Honours a learning rate that was written from outside, as callbacks do.

It is used for the next step, and within `fit` for the rest of the epoch. Later steps keep its ratio
to the rule's own step size, and never exceed it.
"""

from typing import NamedTuple

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.common.bounds import CEILING


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    multiplier: Tensor = 1.0
    published: Tensor = 0.0  # What the optimizer itself last wrote to `learning_rate`.
    ceiling: Tensor = 0.0  # The written rate that steps do not exceed, or 0 if there is none.
    held: Tensor = 0.0  # 1 while a written rate holds for the rest of the epoch.
    highest: Tensor = 0.0  # The largest step size that the user did not set, for the warnings.
    total: Tensor = 0.0  # The sum of all step sizes, for the warnings.
    steps: Tensor = 0.0  # The steps in that sum. An older file has taken more than it counts.


class Moment(NamedTuple):
    """What decides a step's size, beside the rule.

    Attributes:
        rate: The value of `learning_rate`, which the user may have written.
        restart: The step is the first of its run.
    """

    state: State
    rate: Tensor
    restart: Tensor
    local: Tensor
    in_epoch: Tensor

    @property
    def is_written(self) -> Tensor:
        return was_written(self.state, self.rate)


def was_written(state: State, rate: Tensor) -> Tensor:
    return (rate != state.published) & (rate >= 0) & (rate <= CEILING)


def advance(moment: Moment, own: Tensor) -> tuple[State, Tensor]:
    """The state after a step for which the rule asks for `own`, and the size that it takes."""
    state, rate, written = moment.state, moment.rate, moment.is_written
    # A multiplier that was relative to a local phase's tiny steps must not blow up the next run.
    unbounded = moment.restart & (state.ceiling == 0)
    multiplier = where(unbounded, backend.minimum(state.multiplier, 1), state.multiplier)
    # A tiny rate from that phase must not cap the next run either. Steps only fall during that
    # phase, so they need no new ceiling.
    earlier = where(state.ceiling > 0, backend.maximum(state.ceiling, rate), 0)
    state = state._replace(
        multiplier=where(written & (own > 0), backend.minimum(rate / own, CEILING), multiplier),
        ceiling=where(written, where(moment.local & ~moment.restart, earlier, rate), state.ceiling),
        held=where(written & moment.in_epoch, 1, state.held),
    )
    return state, where(written, rate, step_size(state, rate, own))


def step_size(state: State, rate: Tensor, own: Tensor) -> Tensor:
    """Return the step size if no new rate was written. `rate` is the current `learning_rate`."""
    scaled = state.multiplier * own
    scaled = where(state.ceiling > 0, backend.minimum(scaled, state.ceiling), scaled)
    return where(state.held > 0, rate, scaled)


# The functions below run on the host, on Python numbers.


def scaled(state: State, factor: float) -> State:
    """Return the state in which all later steps are `factor` times as long."""
    return state._replace(
        multiplier=min(factor * state.multiplier, CEILING), ceiling=factor * state.ceiling
    )


def marked(rate: np.ndarray) -> np.ndarray:
    """The next higher number. Once that is published, writing `rate` again counts as a change."""
    return np.nextafter(rate, 2 * rate)
