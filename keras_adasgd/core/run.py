"""Where a step stands in its run, and when a new run begins.

A run is one call of `fit`, the steps between two such calls, or `total_steps` steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

# A run of fewer steps is too short to warm up within itself.
SHORT_RUN = 50


class State(NamedTuple):
    position: Tensor = 0  # Updates since the start of the run: batches, unless they accumulate.
    length: Tensor = 0  # As `fit` gave it, or 0.
    restart: Tensor = True  # The next step starts the estimates anew.
    local: Tensor = False  # The last step was in the local phase, which is the final decay.
    first_epoch: Tensor = 0  # The epoch at which the run began.
    in_epoch: Tensor = False  # `fit` is between the start and the end of an epoch.
    earlier: Tensor = 0  # The steps of the short runs that directly precede this one.
    format: Tensor = 0  # The rule only passes on this mark, which saved files need.
    batches: Tensor = 0  # The updates of a pass over the data while it is restrained, or else 0.
    watched: Tensor = False  # The script will stop the run if it gets worse on held-out data.


@dataclass(frozen=True)
class Plan:
    """The user's settings for a run. `total_steps` overrules what `fit` says.

    Attributes:
        warms_up: The rule begins each run with a warm-up.
    """

    local_phase_start: float = 0.6
    total_steps: int | None = None
    warms_up: bool = True

    def length(self, state: State) -> Tensor:
        """The number of steps in the run, or 0 if it is unknown."""
        if self.total_steps is None:
            return state.length
        return backend.zeros_like(state.length) + self.total_steps

    def at_step(self, state: State) -> State:
        """The state during a step. One outside `fit` ends the run that `fit` had begun."""
        left = (state.length > 0) & ~state.in_epoch
        state = state._replace(
            position=where(left, 0, state.position),
            length=where(left, 0, state.length),
            restart=state.restart | (left & self._needs_restart(state)),
        )
        return state._replace(local=self._is_local(state))

    def _is_local(self, state: State) -> Tensor:
        if self.local_phase_start in (0, 1):
            return backend.zeros_like(state.position) == int(self.local_phase_start)
        position, length = (
            backend.cast(n, "float32") for n in (state.position, self.length(state))
        )
        return (length > 0) & (position + 0.5 > self.local_phase_start * length)

    def _needs_restart(self, state: State) -> Tensor:
        """Whether the run after this one starts its estimates anew.

        It must after a local phase, which leaves tiny steps. A rule with a warm-up also restarts
        after a run that was cut short.
        """
        return state.local | (state.position < state.length) if self.warms_up else state.local

    # The methods below run on the host, on Python numbers.

    def resumes(self, state: State, initial_epoch: int) -> bool:
        """Whether a `fit` from this epoch goes on with an unfinished run."""
        if self.total_steps is not None:
            return bool(state.position < self.total_steps)
        return bool(state.position < state.length and initial_epoch > state.first_epoch)

    def at_fit(self, state: State, initial_epoch: int) -> State:
        if self.resumes(state, initial_epoch):
            return state
        return State(
            restart=state.restart or self._needs_restart(state),
            first_epoch=initial_epoch,
            format=state.format,
            earlier=state.earlier + state.position if state.position < SHORT_RUN else 0,
        )

    def at_place(self, state: State, position: int, length: int) -> State:
        """The state once `fit` has put the next step at this position of a run of this length."""
        if self.total_steps is not None:
            return state._replace(length=0)
        # A run that is resumed with more epochs may be back before its local phase.
        is_back = length > state.length and position < self.local_phase_start * length
        restart = state.restart or (state.local and is_back)
        return state._replace(position=position, length=length, restart=restart)


def repeats(state: State) -> Tensor:
    """Whether this step is restrained, because the run has passed over its data before."""
    return state.in_epoch & (state.batches > 0)


def advanced(state: State, stepped: Tensor) -> State:
    return state._replace(position=state.position + 1, restart=state.restart & ~stepped)
