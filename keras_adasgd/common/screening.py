"""Decides whether a batch may be learned from, and notes how the loss is doing.

To find an outlier, three sizes are compared with their recent peaks: the gradient's norm, the jump
of the loss from the batch before, and the change in the model's statistics, where BatchNorm hides
an outlier from the other two.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

# An outlier exceeds a peak by the first factor, or by the second during the first batches.
OUTLIER_FACTOR, EARLY_OUTLIER_FACTOR, EARLY_BATCHES = 30.0, 1000.0, 10
# An outlier that comes again is probably a rare class, so one up to this factor raises the peak.
RECURRENCE_FACTOR = 1e4
# The peaks decay so slowly that a class that comes once in three thousand batches is remembered.
PEAK_DECAY = 0.999
# A series of outliers counts as a change of scale once it is half as long as all training before
# it, within these limits. At the start of a run, other data is likely, so the lower limit applies.
LEAST_PATIENCE, MOST_PATIENCE = 3, 50
# The initial level of the loss and its current level are means over this many batches.
FIRST_BATCHES, LEVEL_BATCHES = 20, 100
# For the current level, a loss is capped at this many times the initial level above that level.
SPIKE = 10.0
# The weight that an earlier batch keeps in the sums of `Batch.agreement`.
AGREEMENT_DECAY = 0.98
# A gradient below this share of the peak has vanished.
VANISHED = 1e-4


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    gradient_peak: Tensor = 0.0
    jump_peak: Tensor = 0.0
    statistics_peak: Tensor = 0.0
    last_loss: Tensor = 0.0
    batches: Tensor = 0
    outliers_in_a_row: Tensor = 0
    first_level: Tensor = 0.0  # The highest that `level` was at the start.
    level: Tensor = 0.0  # The smoothed loss.
    level_batches: Tensor = 0
    agreeing: Tensor = 0.0  # The two sums of `Batch.agreement`.
    pairs: Tensor = 0.0
    scale_changed: Tensor = False  # Outliers in the middle of a run were taken for a new scale.
    pending_gradient: Tensor = 0.0  # The peaks of the current series of outliers, if `wary`.
    pending_jump: Tensor = 0.0


class Signals(NamedTuple):
    loss: Tensor
    squared_gradient_norm: Tensor
    squared_statistics_change: Tensor
    empty: Tensor  # There is nothing to learn: the sample weights or the gradient are all zero.
    starts_run: Tensor


class Verdict(NamedTuple):
    """Exactly one of the first four holds."""

    usable: Tensor
    non_finite: Tensor
    empty: Tensor
    outlier: Tensor
    new_scale: Tensor  # The estimates so far belong to other data.
    overflow: Tensor  # The loss scale, not the batch, made the gradient infinite.
    saturated: Tensor  # This batch is fitted worse than at the start, and yet has no gradient.
    flat: Tensor  # Its gradient is exactly zero.


@backend.traced_if_eager
def screen(state: State, signals: Signals, *, wary: bool = False) -> tuple[State, Verdict]:
    """Judge one batch. With `wary`, a series of outliers raises the peaks only after its end.

    AdaSGD needs that, because its step grows with the gradient and one outlier can ruin the run.
    """
    gradient = backend.sqrt(signals.squared_gradient_norm)
    statistics = backend.sqrt(signals.squared_statistics_change)
    jump = where(state.batches > 0, abs(signals.loss - state.last_loss), 0)
    finite = backend.isfinite(signals.loss + jump + gradient + statistics)
    sound = finite & ~signals.empty

    early = state.batches < EARLY_BATCHES
    factor = where(early, EARLY_OUTLIER_FACTOR, backend.zeros_like(gradient) + OUTLIER_FACTOR)

    def exceeds(size: Tensor, peak: Tensor) -> Tensor:
        return (peak > 0) & (size > factor * peak)

    usual_jump = backend.maximum(state.jump_peak, abs(state.last_loss))
    shifts = exceeds(statistics, state.statistics_peak)
    huge = sound & (exceeds(gradient, state.gradient_peak) | exceeds(jump, usual_jump) | shifts)
    patience = where(signals.starts_run, 0, backend.minimum(state.batches // 2, MOST_PATIENCE))
    outlier = huge & (state.outliers_in_a_row < backend.maximum(patience, LEAST_PATIENCE))
    usable = backend.computed_once(sound & ~outlier)
    first_was_outlier = (state.batches == 1) & exceeds(state.gradient_peak, gradient)
    new_scale = backend.computed_once(usable & (huge | first_was_outlier))

    # Batches of one class have a loss that falls smoothly to 0, so its jumps give no scale.
    likely_jump = RECURRENCE_FACTOR * backend.maximum(usual_jump, abs(state.first_level))
    plausible = (gradient < RECURRENCE_FACTOR * state.gradient_peak) & (jump <= likely_jump)
    recurs = outlier & plausible & ~shifts
    heeded, sizes = usable | recurs, [gradient, where(new_scale, 0, jump)]
    if wary:
        pending = [where(new_scale, 0, old) for old in (state.pending_gradient, state.pending_jump)]
        heeded, sizes = usable, list(map(backend.maximum, sizes, pending))
        pending = [
            where(usable, 0, where(recurs, size, old))
            for size, old in zip(sizes, pending, strict=True)
        ]
        state = state._replace(pending_gradient=pending[0], pending_jump=pending[1])

    def peak(old: Tensor, size: Tensor) -> Tensor:
        remembered = where(new_scale, 0, PEAK_DECAY * old)
        return where(heeded, backend.maximum(remembered, size), old)

    batches = where(new_scale, 0, state.batches)
    in_a_row = where(outlier, state.outliers_in_a_row + 1, state.outliers_in_a_row)
    leveled = _leveled(state, signals.loss, usable, new_scale)
    vanished = gradient < VANISHED * state.gradient_peak
    return (
        leveled._replace(
            gradient_peak=peak(state.gradient_peak, sizes[0]),
            jump_peak=peak(state.jump_peak, sizes[1]),
            statistics_peak=peak(state.statistics_peak, statistics),
            last_loss=where(usable, signals.loss, state.last_loss),
            batches=where(usable, batches + 1, batches),
            outliers_in_a_row=where(usable, 0, in_a_row),
            scale_changed=state.scale_changed | (usable & huge & ~signals.starts_run),
        ),
        Verdict(
            usable,
            ~finite,
            finite & signals.empty,
            outlier,
            new_scale,
            overflow=backend.zeros_like(usable),
            saturated=finite & vanished & (signals.loss > leveled.first_level),
            flat=gradient == 0,
        ),
    )


def _leveled(state: State, loss: Tensor, usable: Tensor, new_scale: Tensor) -> State:
    count = backend.minimum(where(new_scale, 0, state.level_batches) + 1, LEVEL_BATCHES)
    highest = state.first_level + SPIKE * abs(state.first_level)
    loss = where(count > FIRST_BATCHES, backend.minimum(loss, highest), loss)
    level = state.level + (loss - state.level) / backend.cast(count, loss.dtype)
    first = where(count == 1, level, backend.maximum(state.first_level, level))
    return state._replace(
        first_level=where(usable & (count <= FIRST_BATCHES), first, state.first_level),
        level=where(usable, level, state.level),
        level_batches=where(usable, count, state.level_batches),
    )


def with_agreement(state: State, agreement: Tensor, usable: Tensor) -> State:
    agreeing, pairs = (
        where(usable, AGREEMENT_DECAY * old + new, old)
        for old, new in zip((state.agreeing, state.pairs), backend.unstack(agreement), strict=True)
    )
    return state._replace(agreeing=agreeing, pairs=pairs)
