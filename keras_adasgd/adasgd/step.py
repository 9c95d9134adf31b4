"""One step of the paper's method: every step is tried, and a trial that succeeds is the step."""

from collections.abc import Sequence
from functools import partial

from keras_adasgd import backend
from keras_adasgd.adasgd import options, outliers, rule, safeguards, stalls
from keras_adasgd.adasgd.batch_loss import BatchLoss
from keras_adasgd.adasgd.line import Direction, Line
from keras_adasgd.adasgd.preconditioners import Euclidean, Gradient
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors, where
from keras_adasgd.core import rate, run
from keras_adasgd.core.outliers import scale as scale_of_outlier
from keras_adasgd.optimizers.base import AdaptiveOptimizer, Scaler
from keras_adasgd.optimizers.records import Record


class Stepper:
    """Weight decay is the term ½λ‖w‖² in the objective that is tried."""

    def __init__(
        self,
        optimizer: AdaptiveOptimizer,
        settings: rule.Settings,
        preconditioner: Euclidean,
        *,
        safeguarded: bool,
    ) -> None:
        self._optimizer, self._settings = optimizer, settings
        self._preconditioner, self._safeguarded = preconditioner, safeguarded

    def build(self, variables: Sequence[Variable], guess: float) -> None:
        """The order of these variables is part of the saved format."""
        optimizer, dtype = self._optimizer, vectors.wide_dtype(variables)
        self._preconditioner.check(variables)
        optimizer.shared.build(optimizer, variables, outliers.State())
        self.initial = rule.State(step_size=guess, curvature=1 / guess)
        self.record = Record(optimizer, "rule", self.initial, dtype=dtype)
        self._preconditioner.build(optimizer, variables)

    def step(self, batch: BatchLoss, scaler: Scaler) -> None:
        optimizer, settings, bounds = self._optimizer, self._settings, self._settings.bounds
        shared, slots = optimizer.shared, keras_private.slot_indices(optimizer, batch.variables)
        raw_norm = vectors.squared_norm(batch.gradients, batch.dtype)
        clipped, clipped_norm = options.clipped(optimizer, batch.gradients, raw_norm), raw_norm
        if clipped is not batch.gradients:
            clipped_norm = vectors.squared_norm(clipped, batch.dtype)

        # All that the rule needs of the tensors is fetched at once.
        records: list[Record] = [shared.run, shared.counts, shared.outliers, shared.rate]
        records.append(self.record)
        needed = [cells for record in records for cells in record.cells()]
        needed += [
            backend.read(optimizer.iterations),
            vectors.scalar(optimizer.learning_rate, batch.dtype),
        ]
        fetched = iter(backend.fetched([*needed, batch.loss, raw_norm, clipped_norm]))
        progress, counts, old_peaks, script, old = (record.parsed(fetched) for record in records)
        iterations, learning_rate, loss, raw_norm, clipped_norm = fetched

        progress, finite = shared.plan.at_step(progress), backend.isfinite(loss + raw_norm)
        peaks, new_scale = outliers.screen(old_peaks, loss, raw_norm, progress.restart)
        is_usual, restart = finite & (peaks.in_a_row == 0), progress.restart | (finite & new_scale)
        batch.commit_rewrites()

        gradient = Gradient(clipped, slots, is_usual, where(restart, 0, old.count), clipped_norm)
        line, squared_norm, flat = self._line(batch, loss, gradient, old.rounding)
        tried = finite & (squared_norm > 0) & backend.isfinite(squared_norm)
        learns = tried & is_usual
        # A rate that the script has set before the first step on these weights is the guess.
        is_first = (counts.used == 0) | (script.highest == 0)
        is_set = is_first & (abs(learning_rate - shared.first_rate) > 1e-6 * learning_rate)
        guess = where(is_set & (learning_rate > 0), learning_rate, old.step_size)
        found = line.search(restart & learns, guess, settings, wary=self._safeguarded)
        state = rule.restarted(old, restart & learns, found.step_size)

        script = rate.observed(script, learning_rate, None, progress.position)

        def scaled(step_size: Tensor) -> Tensor:
            return bounds.clip(script.share * step_size)

        scale = scale_of_outlier(peaks.in_a_row, squared_norm, state.squared_gradient_norm)
        if self._safeguarded:
            state = safeguards.against_leaps(
                state, line, squared_norm, scale * scaled(state.step_size)
            )
        trial, destination = line.trial(scale * scaled(state.step_size))
        destination.reach_if(tried & trial.succeeded)
        batch.commit_effects()

        state = rule.advance(state, trial, progress.local, settings)
        if self._safeguarded:
            state = safeguards.advance(state, trial, found.parabolic, bounds)
        state = vectors.either(learns, state, old)
        # The variance needs the next batch's loss at the weights of a trial that it learned from.
        moved = tried & ~learns
        if (overwritten := options.average_weights(optimizer, iterations)) is not None:
            moved = moved | overwritten
        self.record.write(state._replace(last_step_size=where(moved, 0, state.last_step_size)))

        # Reaching the lower bound is no cause for a warning in the local phase, or with equal
        # bounds.
        at_floor = (
            (state.step_size == bounds.lower) & ~progress.local & (bounds.lower < bounds.upper)
        )
        overflow = ~finite & backend.isfinite(loss) & (scaler is not None)
        outcome = stalls.Outcome(finite, overflow, finite & flat, tried, found.noisy, at_floor)
        shared.counts.write(stalls.advance(counts, outcome, trial))
        shared.run.write(run.advanced(progress._replace(restart=restart), learns))
        shared.outliers.write(vectors.either(tried, peaks, old_peaks))
        shared.rate.write(script._replace(step_size=scaled(state.step_size)))
        # As under Keras's own optimizers, an overflow is not an iteration.
        backend.store(optimizer.iterations, where(overflow, iterations, iterations + 1))
        if scaler is not None:
            options.adjust_loss_scale(scaler, overflow=overflow, finite=finite)

    def _line(
        self, batch: BatchLoss, loss: Tensor, gradient: Gradient, rounding: Tensor
    ) -> tuple[Line, Tensor, Tensor]:
        """The line along H⁻¹f′, that direction's squared norm, and whether f′ is zero."""
        decays = options.decays(self._optimizer, batch.variables)
        is_clipped = gradient.parts is not batch.gradients
        if any(decays):  # As in Keras, clipping comes first and leaves the decay alone.
            pull = _with_decay(batch, decays, gradient.parts)
            (squared_norm,) = backend.fetched([vectors.squared_norm(pull, batch.dtype)])
            gradient = gradient._replace(parts=pull, squared_norm=squared_norm)
        parts, squared_norm = self._preconditioner.directions(gradient), gradient.squared_norm
        if parts is not gradient.parts:
            squared_norm = vectors.inner(gradient.parts, parts, batch.dtype)
        derivative, slope = gradient.parts, squared_norm
        if is_clipped:
            derivative = _with_decay(batch, decays, batch.gradients)
            slope = vectors.inner(derivative, parts, batch.dtype)
        slope, squared_norm = backend.fetched([slope, squared_norm])
        penalty = partial(_penalty, decays, batch.dtype) if any(decays) else None
        direction = Direction(parts, slope, squared_norm)
        line = Line(batch, loss, direction, derivative, penalty, rounding)
        return line, squared_norm, gradient.squared_norm == 0


def _with_decay(batch: BatchLoss, decays: Sequence[float], parts: vectors.Vector) -> vectors.Vector:
    return [
        vectors.added(decay * weight, part) if decay else part
        for part, weight, decay in zip(parts, batch.weights, decays, strict=True)
    ]


def _penalty(decays: Sequence[float], dtype: str, weights: Sequence[Tensor]) -> Tensor:
    decayed = [weight for weight, decay in zip(weights, decays, strict=True) if decay]
    return max(decays) / 2 * vectors.squared_norm(decayed, dtype)
