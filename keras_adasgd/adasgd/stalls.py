"""Counts the trials that went wrong, and names the likely cause."""

from collections.abc import Iterator
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.adasgd.trial import Trial
from keras_adasgd.backend import Tensor, where
from keras_adasgd.monitor.diagnosis import STALL, TREND, Fit

# A step whose predicted decrease is below this share of the loss hardly moves the weights.
CRAWL = 1e-5


class Counts(NamedTuple):
    """The fields of `diagnosis.Counts`, and then those of the trials."""

    used: Tensor = 0
    non_finite: Tensor = 0
    skipped_in_a_row: Tensor = 0
    flat_in_a_row: Tensor = 0
    overflows: Tensor = 0  # The loss scale, not the batch, made the gradient infinite.
    indefinite: Tensor = 0  # The direction had no positive norm.
    rejected: Tensor = 0
    rejected_in_a_row: Tensor = 0
    most_rejected_in_a_row: Tensor = 0
    rejection_lead: Tensor = 0  # Recent rejected steps minus accepted ones, and at least 0.
    at_floor_in_a_row: Tensor = 0
    crawling_in_a_row: Tensor = 0
    ever_visible: Tensor = 0  # Some step's predicted decrease exceeded the rounding error.
    noisy: Tensor = 0  # The same batch and weights gave two losses.

    @property
    def skipped(self) -> Tensor:
        return self.non_finite + self.overflows + self.indefinite


class Outcome(NamedTuple):
    """What became of a batch. Only a finite one with a gradient can have been tried."""

    finite: Tensor
    overflow: Tensor
    flat: Tensor
    tried: Tensor
    noisy: Tensor
    at_floor: Tensor


@backend.traced_if_eager
def advance(counts: Counts, outcome: Outcome, trial: Trial) -> Counts:
    tried, used, rejected = outcome.tried, outcome.tried | outcome.flat, ~trial.succeeded

    def counted(count: Tensor, happened: Tensor) -> Tensor:
        return where(happened, count + 1, count)

    def in_a_row(count: Tensor, happened: Tensor) -> Tensor:
        return where(tried, where(happened, count + 1, 0), count)

    series = in_a_row(counts.rejected_in_a_row, rejected)
    lead = where(rejected, counts.rejection_lead + 1, counts.rejection_lead - 1)
    return Counts(
        used=counted(counts.used, used),
        non_finite=counted(counts.non_finite, ~outcome.finite & ~outcome.overflow),
        skipped_in_a_row=where(used, 0, counts.skipped_in_a_row + 1),
        flat_in_a_row=where(outcome.flat, counts.flat_in_a_row + 1, 0),
        overflows=counted(counts.overflows, outcome.overflow),
        indefinite=counted(counts.indefinite, outcome.finite & ~used),
        rejected=counted(counts.rejected, tried & rejected),
        rejected_in_a_row=series,
        most_rejected_in_a_row=backend.maximum(counts.most_rejected_in_a_row, series),
        rejection_lead=where(tried, backend.maximum(lead, 0), counts.rejection_lead),
        at_floor_in_a_row=in_a_row(counts.at_floor_in_a_row, outcome.at_floor),
        crawling_in_a_row=in_a_row(
            counts.crawling_in_a_row, trial.decrease < CRAWL * abs(trial.loss)
        ),
        ever_visible=where(tried & (trial.decrease > trial.tolerance), 1, counts.ever_visible),
        noisy=where(tried & outcome.noisy, 1, counts.noisy),
    )


def findings(state: Counts, fit: Fit) -> Iterator[tuple[str, str]]:
    if state.indefinite:
        yield (
            "indefinite",
            f"skipped {state.indefinite} batches on which ⟨f′, H⁻¹f′⟩ was not a positive number. "
            "If you gave a `preconditioner`, it is not positive definite: it must apply the "
            "inverse of a symmetric, positive definite H.",
        )
    if state.noisy:
        yield (
            "failing",
            "got two different losses from the same batch at the same weights, so its trials "
            "measure noise and the step size may collapse. The model or the loss draws random "
            "numbers that cannot be replayed, as `tf.random` and NumPy do. Draw them from "
            "`keras.random` with a `keras.random.SeedGenerator`, or use AdaAdam.",
        )
    elif cause := _cause_of_stall(state):
        yield "failing", f"has stalled: {cause}"
    elif state.crawling_in_a_row >= TREND and fit.is_stuck():
        yield (
            "failing",
            "is crawling: its steps are tiny, and the loss has hardly fallen. Unless it is at its "
            "minimum, scale the inputs to about 1, and lift any bound that you have set.",
        )


def _cause_of_stall(state: Counts) -> str | None:
    if min(state.skipped_in_a_row, state.overflows) >= 4 * STALL:
        return (
            "the gradient is NaN or Inf at every loss scale. Look for a root of 0 in the loss and "
            "for Inf in the data, or try `mixed_bfloat16`."
        )
    if state.most_rejected_in_a_row >= STALL:
        return (
            f"{state.most_rejected_in_a_row} steps in a row raised their batch's loss. Either "
            "`min_learning_rate` is too high, or the gradient is not that of the loss: look for "
            "`stop_gradient`, rounding or a custom gradient."
        )
    if state.rejection_lead >= TREND:
        return (
            "most of its steps are rejected. Unless the loss is at its minimum, it is rounded too "
            "coarsely to judge them. On a GPU, turn TF32 off, or use AdaAdam."
        )
    if state.at_floor_in_a_row >= STALL:
        return (
            "the step size is at its floor. Either `min_learning_rate` is too high, or the loss is "
            "extremely sharp: scale the inputs."
        )
    if state.used - state.flat_in_a_row >= STALL and not state.ever_visible:
        return (
            "no step has been long enough to change the loss beyond its rounding error. Unless the "
            "loss is at its minimum, either the gradient is not that of the loss (`stop_gradient`, "
            "rounding, a custom gradient), a large constant in the loss hides its changes, or "
            "`max_learning_rate` is too low."
        )
    return None
