"""Counts what went wrong, for the warnings and for `optimizer.estimates`."""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.common.screening import Verdict


class State(NamedTuple):
    """The order of the fields is part of the saved format. Only AdaSGD counts trials."""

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
    ever_visible: Tensor = 0  # Some step's predicted decrease exceeded the rounding error.
    noisy: Tensor = 0  # The same batch and weights gave two losses.
    retired_1: Tensor = 0
    retired_2: Tensor = 0
    crawling_in_a_row: Tensor = 0
    flat_in_a_row: Tensor = 0
    saturated: Tensor = 0
    rejection_lead: Tensor = 0  # Recent rejected steps minus accepted ones, and at least 0.

    @property
    def skipped(self) -> Tensor:
        return self.non_finite + self.empty + self.outliers + self.overflows + self.indefinite


def counted(count: Tensor, happened: Tensor) -> Tensor:
    return count + backend.cast(happened, count.dtype)


def in_a_row(count: Tensor, happened: Tensor, used: Tensor) -> Tensor:
    """A batch that was not used neither adds to the series nor ends it."""
    return where(used, where(happened, count + 1, 0), count)


@backend.traced_if_eager
def advance(state: State, verdict: Verdict, used: Tensor, crawling: Tensor) -> State:
    """Count a batch. `crawling` says that its step was too short to change the loss much."""
    return state._replace(
        non_finite=counted(state.non_finite, verdict.non_finite & ~verdict.overflow),
        empty=counted(state.empty, verdict.empty),
        outliers=counted(state.outliers, verdict.outlier),
        overflows=counted(state.overflows, verdict.overflow),
        used=counted(state.used, used),
        skipped_in_a_row=where(used, 0, state.skipped_in_a_row + 1),
        crawling_in_a_row=in_a_row(state.crawling_in_a_row, crawling, used),
        flat_in_a_row=in_a_row(state.flat_in_a_row, verdict.flat, used),
        saturated=counted(state.saturated, verdict.saturated),
    )
