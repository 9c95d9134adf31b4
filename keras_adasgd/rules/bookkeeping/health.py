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
        untried: The rule has given up its trials, and goes on from gradients.
        crawling: Steps of this size cannot change the loss much.
        step_size: The rule's own for this step, before any multiplier from outside.
        next_step_size: The same for the next step.
    """

    used: Tensor
    rejected: Tensor
    visible: Tensor
    noisy: Tensor
    untried: Tensor
    crawling: Tensor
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
    untried: Tensor = False
    risen_in_a_row: Tensor = 0
    crawling_in_a_row: Tensor = 0
    flat_in_a_row: Tensor = 0
    saturated: Tensor = 0
    rejection_lead: Tensor = 0  # By how many the latest rejected steps outnumber the others.

    @property
    def skipped(self) -> Tensor:
        return self.non_finite + self.empty + self.outliers + self.overflows + self.indefinite


@backend.traced_if_eager
def advance(
    state: State,
    verdict: Verdict,
    outcome: Outcome,
    *,
    overflow: Tensor,
    at_floor: Tensor,
    pooled: Tensor,
) -> State:
    """Count a batch. `pooled` says that it was put by for a later step."""
    used = outcome.used
    taken = used | pooled

    def counted(count: Tensor, happened: Tensor) -> Tensor:
        return count + backend.cast(happened, count.dtype)

    def in_a_row(count: Tensor, happened: Tensor) -> Tensor:
        return where(used, where(happened, count + 1, 0), count)

    rejected_in_a_row = in_a_row(state.rejected_in_a_row, outcome.rejected)
    lead = where(outcome.rejected, state.rejection_lead + 1, state.rejection_lead - 1)
    return State(
        rejected=counted(state.rejected, used & outcome.rejected),
        non_finite=counted(state.non_finite, verdict.non_finite & ~overflow),
        empty=counted(state.empty, verdict.empty),
        outliers=counted(state.outliers, verdict.outlier),
        overflows=counted(state.overflows, overflow),
        indefinite=counted(state.indefinite, verdict.usable & ~taken),
        used=counted(state.used, taken),
        skipped_in_a_row=where(taken, 0, state.skipped_in_a_row + 1),
        rejected_in_a_row=rejected_in_a_row,
        most_rejected_in_a_row=backend.maximum(state.most_rejected_in_a_row, rejected_in_a_row),
        at_floor_in_a_row=in_a_row(state.at_floor_in_a_row, at_floor),
        ever_visible=state.ever_visible | (used & outcome.visible) | pooled,
        noisy=state.noisy | (used & outcome.noisy),
        untried=state.untried | (used & outcome.untried),
        risen_in_a_row=in_a_row(state.risen_in_a_row, verdict.risen),
        crawling_in_a_row=in_a_row(state.crawling_in_a_row, outcome.crawling & verdict.stuck),
        flat_in_a_row=in_a_row(state.flat_in_a_row, verdict.flat),
        saturated=counted(state.saturated, verdict.saturated),
        rejection_lead=where(used, backend.maximum(lead, 0), state.rejection_lead),
    )
