"""Decides whether a batch may be learned from.

A trial cannot stop a huge outlier, since a step towards it lowers its own loss. So three sizes are
compared with their recent peaks: the gradient's norm, the jump of the loss from the batch before,
and the change in the model's statistics, where BatchNorm hides an outlier from the other two.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

# An outlier exceeds a peak by this factor; by more while a peak rests on few batches.
OUTLIER_FACTOR, EARLY_OUTLIER_FACTOR, EARLY_BATCHES = 30.0, 1000.0, 10
# So slowly that a class that comes once in three thousand batches keeps its own peak alive.
PEAK_DECAY = 0.999
# After so many outliers in a row, they are what the data is like now.
PATIENCE = 3


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    gradient_peak: Tensor = 0.0
    jump_peak: Tensor = 0.0
    statistics_peak: Tensor = 0.0
    last_loss: Tensor = 0.0
    batches: Tensor = 0
    outliers_in_a_row: Tensor = 0


class Signals(NamedTuple):
    loss: Tensor
    squared_gradient_norm: Tensor
    squared_statistics_change: Tensor
    empty: Tensor  # There is nothing to learn: the sample weights or the gradient are all zero.


class Verdict(NamedTuple):
    """Exactly one of the first four holds."""

    usable: Tensor
    non_finite: Tensor
    empty: Tensor
    outlier: Tensor
    new_scale: Tensor  # The estimates so far belong to other data.


@backend.traced_once
def screen(state: State, signals: Signals) -> tuple[State, Verdict]:
    gradient = backend.sqrt(signals.squared_gradient_norm)
    statistics = backend.sqrt(signals.squared_statistics_change)
    jump = where(state.batches > 0, abs(signals.loss - state.last_loss), 0)
    finite = backend.isfinite(signals.loss + jump + gradient + statistics)
    sound = finite & ~signals.empty

    def exceeds(size: Tensor, peak: Tensor) -> Tensor:
        early = state.batches < EARLY_BATCHES
        return (peak > 0) & (
            size > where(early, EARLY_OUTLIER_FACTOR * peak, OUTLIER_FACTOR * peak)
        )

    huge = sound & (
        exceeds(gradient, state.gradient_peak)
        | exceeds(jump, backend.maximum(state.jump_peak, abs(state.last_loss)))
        | exceeds(statistics, state.statistics_peak)
    )
    outlier = huge & (state.outliers_in_a_row < PATIENCE)
    usable = sound & ~outlier
    first_was_outlier = (state.batches == 1) & exceeds(state.gradient_peak, gradient)
    new_scale = usable & (huge | first_was_outlier)

    def peak(old: Tensor, size: Tensor) -> Tensor:
        remembered = where(new_scale, 0, PEAK_DECAY * old)
        return where(usable, backend.maximum(remembered, size), old)

    batches = where(new_scale, 0, state.batches)
    in_a_row = where(outlier, state.outliers_in_a_row + 1, state.outliers_in_a_row)
    return (
        State(
            gradient_peak=peak(state.gradient_peak, gradient),
            jump_peak=peak(state.jump_peak, where(new_scale, 0, jump)),
            statistics_peak=peak(state.statistics_peak, statistics),
            last_loss=where(usable, signals.loss, state.last_loss),
            batches=where(usable, batches + 1, batches),
            outliers_in_a_row=where(usable, 0, in_a_row),
        ),
        Verdict(usable, ~finite, finite & signals.empty, outlier, new_scale),
    )
