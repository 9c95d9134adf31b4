"""Where a step stands in its run, and when a new run begins."""

from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    position: Tensor = 0  # Updates since the start of the run: batches, unless they accumulate.
    length: Tensor = 0  # As `fit` gave it, or 0.
    epoch_steps: Tensor = 0
    epoch_rejections: Tensor = 0
    restart: Tensor = True  # The next usable batch starts the estimates anew.
    local: Tensor = False  # The last step was in the local phase.
    pooled: Tensor = 0  # The batches whose gradients are accumulated for the next update.
    rivalled: Tensor = False  # The model holds another optimizer, as the two players of a GAN do.


@dataclass(frozen=True)
class Plan:
    """The user's settings. `total_steps` overrules what `fit` says."""

    local_phase_start: float
    total_steps: int | None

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

    # The methods below run on the host, on Python numbers.

    def at_epoch(self, state: State, position: int, length: int, *, first_of_fit: bool) -> State:
        """The state at the start of an epoch that `fit` puts at this position of this length.

        A `fit` that does not resume an unfinished run begins a new one. If the old run had reached
        the local phase its steps are tiny, so the estimates start anew.
        """
        if self.total_steps is None:
            resumes = position > 0 and state.position < state.length == length
            is_new = first_of_fit and not resumes
        else:
            is_new = first_of_fit and state.position >= self.total_steps
            position, length = 0 if is_new else state.position, 0
        return state._replace(
            position=position,
            length=length,
            epoch_steps=0,
            epoch_rejections=0,
            restart=state.restart or (is_new and state.local),
        )

    def after_fit(self, state: State) -> State:
        """Forget a finished run's length, so that steps outside `fit` do not go on with it."""
        if 0 < state.length <= state.position:
            return state._replace(length=0, restart=state.restart or state.local)
        return state


def advance(state: State, used: Tensor, restart: Tensor, local: Tensor) -> State:
    return state._replace(
        position=state.position + 1,
        epoch_steps=state.epoch_steps + 1,
        restart=restart & ~used,
        local=local,
    )
