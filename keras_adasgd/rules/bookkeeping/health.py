"""Counts what went wrong, for the warnings and for `optimizer.estimates`."""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.bookkeeping.screening import Verdict


class Outcome(NamedTuple):
    """What an optimizer did with a batch. Unless `used` holds, the rest means nothing.

    Attributes:
        used: The batch was usable, and the direction had a positive norm.
        rejected: A trial failed, and the weights stayed.
        visible: A trial promised a change of the loss beyond its rounding error.
        noisy: The search found that the loss differs between two evaluations.
        step_size: The rule's own for this step, before any multiplier from outside.
        next_step_size: The same for the next step.
    """

    used: Tensor
    rejected: Tensor
    visible: Tensor
    noisy: Tensor
    step_size: Tensor
    next_step_size: Tensor


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    rejected: Tensor = 0
    non_finite: Tensor = 0
    empty: Tensor = 0
    outliers: Tensor = 0
    overflows: Tensor = 0
    indefinite: Tensor = 0
    used: Tensor = 0
    skipped_in_a_row: Tensor = 0
    rejected_in_a_row: Tensor = 0
    most_rejected_in_a_row: Tensor = 0
    at_floor_in_a_row: Tensor = 0
    ever_visible: Tensor = False
    noisy: Tensor = False

    @property
    def skipped(self) -> Tensor:
        return self.non_finite + self.empty + self.outliers + self.overflows + self.indefinite


@backend.traced_once
def advance(
    state: State, verdict: Verdict, outcome: Outcome, *, overflow: Tensor, at_floor: Tensor
) -> State:
    used = outcome.used

    def counted(count: Tensor, happened: Tensor) -> Tensor:
        return count + backend.cast(happened, count.dtype)

    def in_a_row(count: Tensor, happened: Tensor) -> Tensor:
        return where(used, where(happened, count + 1, 0), count)

    rejected_in_a_row = in_a_row(state.rejected_in_a_row, outcome.rejected)
    return State(
        rejected=counted(state.rejected, used & outcome.rejected),
        non_finite=counted(state.non_finite, verdict.non_finite & ~overflow),
        empty=counted(state.empty, verdict.empty),
        outliers=counted(state.outliers, verdict.outlier),
        overflows=counted(state.overflows, overflow),
        indefinite=counted(state.indefinite, verdict.usable & ~used),
        used=counted(state.used, used),
        skipped_in_a_row=where(used, 0, state.skipped_in_a_row + 1),
        rejected_in_a_row=rejected_in_a_row,
        most_rejected_in_a_row=backend.maximum(state.most_rejected_in_a_row, rejected_in_a_row),
        at_floor_in_a_row=in_a_row(state.at_floor_in_a_row, at_floor),
        ever_visible=state.ever_visible | (used & outcome.visible),
        noisy=state.noisy | (used & outcome.noisy),
    )
