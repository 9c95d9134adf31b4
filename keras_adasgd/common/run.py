"""Where a step stands in its run, and when a new run begins.

A run is one call of `fit`, the steps between two such calls, or `total_steps` steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    position: Tensor = 0  # Updates since the start of the run: batches, unless they accumulate.
    length: Tensor = 0  # As `fit` gave it, or 0.
    epoch_steps: Tensor = 0
    epoch_rejections: Tensor = 0
    restart: Tensor = True  # The next usable batch starts the estimates anew.
    local: Tensor = False  # The last step was in the local phase.
    pooled: Tensor = 0  # The batches whose gradients are accumulated for the next update.
    is_game: Tensor = False  # The model holds another optimizer, as the two players of a GAN do.
    first_epoch: Tensor = 0  # The epoch at which the run began.
    in_epoch: Tensor = False  # `fit` is between the start and the end of an epoch.


@dataclass(frozen=True)
class Plan:
    """The user's settings for a run. `total_steps` overrules what `fit` says.

    Attributes:
        warms_up: The rule begins each run with a warm-up.
    """

    local_phase_start: float
    total_steps: int | None
    warms_up: bool

    def length(self, state: State) -> Tensor:
        """The number of steps in the run, or 0 if it is unknown."""
        if self.total_steps is None:
            return state.length
        return backend.zeros_like(state.length) + self.total_steps

    def is_local(self, state: State) -> Tensor:
        if self.local_phase_start in (0, 1):
            return backend.zeros_like(state.position) == int(self.local_phase_start)
        position, length = (
            backend.cast(n, "float32") for n in (state.position, self.length(state))
        )
        return (length > 0) & (position + 0.5 > self.local_phase_start * length)

    def at_step(self, state: State) -> State:
        """A step outside `fit` ends the run that `fit` had begun."""
        left = (state.length > 0) & ~state.in_epoch
        return state._replace(
            position=where(left, 0, state.position),
            length=where(left, 0, state.length),
            restart=state.restart | (left & self._needs_restart(state)),
        )

    def _needs_restart(self, state: State) -> Tensor:
        """Whether the run after this one starts its estimates anew.

        It must after a local phase, which leaves tiny steps. A rule with a warm-up also restarts
        after a run that was cut short.
        """
        return state.local | (state.position < state.length) if self.warms_up else state.local

    # The methods below run on the host, on Python numbers.

    def at_fit(self, state: State, initial_epoch: int) -> State:
        """A `fit` begins a new run, unless its `initial_epoch` lies within an unfinished one."""
        if self.total_steps is not None:
            if state.position < self.total_steps:
                return state
            return state._replace(position=0, restart=state.restart or state.local)
        if state.position < state.length and initial_epoch > state.first_epoch:
            return state
        return state._replace(
            position=0,
            length=0,
            restart=state.restart or self._needs_restart(state),
            local=False,
            # The epochs before it count as part of the run, unless they were a run of their own.
            first_epoch=initial_epoch if 0 < state.length <= state.position else 0,
        )

    def at_place(self, state: State, position: int, length: int) -> State:
        """The state once `fit` has put the next step at this position of a run of this length."""
        if self.total_steps is not None:
            return state._replace(length=0)
        # A run that is resumed with more epochs may be back before its local phase.
        is_back = length > state.length and position < self.local_phase_start * length
        restart = state.restart or (state.local and is_back)
        return state._replace(position=position, length=length, restart=restart)


def advance(state: State, used: Tensor, restart: Tensor, local: Tensor) -> State:
    return state._replace(
        position=state.position + 1,
        epoch_steps=state.epoch_steps + 1,
        restart=restart & ~used,
        local=local,
    )
