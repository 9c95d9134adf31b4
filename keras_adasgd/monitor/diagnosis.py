"""Turns a few counters and the logged loss into warnings that name the likely cause."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from keras_adasgd.backend import Tensor

# The same problem in this many steps counts as a stall.
STALL = 20
# A milder sign must last for this many steps before it is reported.
TREND = 200
# The loss has risen if it exceeds its first level by RISE times that level. It has fallen from a
# level if it is below it by the share FALL.
RISE, FALL = 2.0, 0.1


class TrainingWarning(UserWarning):
    """The category of the warnings that batches were skipped or that training is going wrong.

    An optimizer gives each kind of warning once. It checks after each epoch of `fit`, and after an
    eager step outside `fit`. On PyTorch with an accelerator, it checks only every hundredth such
    step. A compiled step reads nothing back to the host and cannot warn, so watch
    `optimizer.estimates` in a loop of your own or over `train_on_batch`.
    """


class Counts(NamedTuple):
    """What a step counts. AdaSGD has these fields and more."""

    used: Tensor = 0
    non_finite: Tensor = 0
    skipped_in_a_row: Tensor = 0
    flat_in_a_row: Tensor = 0  # The gradient was exactly zero.

    @property
    def skipped(self) -> Tensor:
        return self.non_finite


class Fit(NamedTuple):
    """What `fit` has logged after each epoch so far. Outside `fit` it is empty."""

    losses: Sequence[float] = ()
    step_sizes: Sequence[float] = ()
    has_ended: bool = False

    def is_stuck(self) -> bool:
        """Whether there are several epochs, and the loss has hardly fallen since the first."""
        losses = self.losses
        return len(losses) > 1 and losses[-1] > losses[0] - FALL * abs(losses[0])


def findings(counts: Any, fit: Fit) -> Iterator[tuple[str, str]]:
    """Yield a kind and a message for each problem, beginning with the likeliest cause."""
    if counts.non_finite:
        yield (
            "skipped",
            f"skipped batches: {counts.non_finite} with NaN or Inf. No step was taken on them. "
            "Check the data. `optimizer.estimates.skipped_steps` keeps counting.",
        )
    if min(counts.skipped_in_a_row, counts.non_finite) >= STALL:
        yield (
            "failing",
            f"has stalled: the last {counts.skipped_in_a_row} batches were all skipped. Look for "
            "NaN or Inf in the data and the weights, and for a logarithm or a root of 0.",
        )
    if counts.flat_in_a_row >= TREND and fit.is_stuck():
        yield (
            "failing",
            "finds no gradient in many batches, and the loss has hardly fallen. The outputs have "
            "saturated or the units have died. Scale the inputs to about 1, give the loss logits "
            "with `from_logits=True`, or set a `max_learning_rate` below the logged rate.",
        )
    if fit.has_ended and _has_risen_for_good(fit.losses):
        yield (
            "failing",
            "has ended with a training loss far above where it began. Unless its targets are meant "
            f"to move, start again with `max_learning_rate={max(fit.step_sizes) / 10:.1g}`. Give "
            "bootstrapped targets a target network.",
        )


def _has_risen_for_good(losses: Sequence[float]) -> bool:
    """Whether the last loss is far above the first, and has not come down from the highest."""
    if not losses:
        return False
    first, last, highest = losses[0], losses[-1], max(losses)
    return last > first + RISE * abs(first) and last > highest - FALL * abs(highest)
