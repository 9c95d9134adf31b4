"""One step of the paper's method: every step is tried, and a trial that succeeds is the step."""

from collections.abc import Sequence
from functools import partial

from keras_adasgd import backend
from keras_adasgd.adasgd import rule, safeguards, stalls
from keras_adasgd.adasgd.line import Direction, Line
from keras_adasgd.adasgd.preconditioners import Euclidean, Gradient
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.common import counters, keras_private, options, run, vectors
from keras_adasgd.common.batch_loss import BatchLoss
from keras_adasgd.common.record import Record
from keras_adasgd.common.status import Before, Scaler, Status

# A step whose predicted decrease is below this share of the loss hardly moves the weights.
CRAWL = 1e-5


class Stepper:
    """Weight decay is the term ½λ‖w‖² in the objective that is tried."""

    def __init__(self, status: Status, preconditioner: Euclidean, *, safeguarded: bool) -> None:
        self._status, self._preconditioner, self._safeguarded = status, preconditioner, safeguarded

    def build(self, variables: Sequence[Variable]) -> None:
        """The order of these variables is part of the saved format."""
        status, dtype = self._status, vectors.wide_dtype(variables)
        self._preconditioner.check(variables)
        status.build(dtype)
        step_size = status.settings.first_step_size
        initial = rule.State(step_size=step_size, curvature=1 / step_size)
        self.record = Record(status.optimizer, "rule", initial, dtype)
        self._preconditioner.build(status.optimizer, variables)

    def step(self, batch: BatchLoss, scaler: Scaler) -> dict[str, Tensor]:
        status, optimizer, settings = self._status, self._status.optimizer, self._status.settings
        slots = keras_private.slot_indices(optimizer, batch.variables)
        raw_norm = vectors.squared_norm(batch.gradients, batch.dtype)
        clipped, clipped_norm = options.clipped(optimizer, batch.gradients, raw_norm), raw_norm
        if clipped is not batch.gradients:
            clipped_norm = vectors.squared_norm(clipped, batch.dtype)

        # All that the rule needs of the tensors is fetched at once.
        needed = [clipped_norm, *self.record.cells(), *status.inputs(batch, raw_norm)]
        fetched = iter(backend.fetched(needed))
        clipped_norm, state = next(fetched), self.record.parsed(fetched)
        before = status.screen(fetched, scaler, has_momentum=False)
        usable = before.verdict.usable
        batch.commit_rewrites(usable)
        batch.commit_overwrites(usable)

        age = backend.where(before.restart & usable, 0, state.count)
        gradient = Gradient(clipped, slots, usable, age, clipped_norm)
        line, squared_norm = self._line(batch, before, gradient, state.rounding)
        used = usable & (squared_norm > 0) & backend.isfinite(squared_norm)
        restart = before.restart & used
        found = line.search(restart, state.step_size, settings, wary=self._safeguarded)
        state = rule.restarted(state, restart, found.step_size)
        step_size, written = status.step_size(before, state.step_size)
        trial, destination = line.trial(step_size)

        constants = rule.Settings(
            settings.smoothing_exponent, settings.shrink_factor, settings.bounds
        )
        new_state = rule.advance(state, trial, before.local, constants)
        if self._safeguarded:
            new_state = safeguards.advance(new_state, trial, found.parabolic, settings.bounds)
        destination.reach_if(used & trial.succeeded)
        batch.commit_effects(usable)
        self.record.write(new_state, only_if=used)

        next_rate = status.publish(before, written, used, new_state.step_size)
        # Reaching the lower bound is no cause for a warning in the local phase, or with equal
        # bounds.
        at_floor = (new_state.step_size == settings.bounds.lower) & ~before.local
        at_floor = at_floor & (settings.bounds.lower < settings.bounds.upper)
        crawling = trial.decrease < CRAWL * abs(trial.loss)
        counts = counters.advance(before.counts, before.verdict, used, crawling)
        counts = stalls.advance(counts, trial, usable, used, found.noisy, at_floor)
        progress = run.advance(before.run, used, before.restart, before.local)
        rejections = counters.counted(progress.epoch_rejections, used & ~trial.succeeded)
        progress = progress._replace(epoch_rejections=rejections)
        if (overwritten := status.finish(before, progress, counts, scaler)) is not None:
            # The next batch's loss is then not at the weights of this trial.
            state = self.record.read()
            last = backend.where(overwritten, 0, state.last_step_size)
            self.record.write(state._replace(last_step_size=last))
        rejected, steps = (backend.cast(n, "float32") for n in (rejections, progress.epoch_steps))
        return {"learning_rate": next_rate, "rejection_rate": rejected / steps}

    def _line(
        self, batch: BatchLoss, before: Before, gradient: Gradient, rounding: Tensor
    ) -> tuple[Line, Tensor]:
        """The line along H⁻¹f′, and that direction's squared norm."""
        decays = options.decays(self._status.optimizer, batch.variables)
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
        return Line(batch, before.loss, direction, derivative, penalty, rounding), squared_norm


def _with_decay(batch: BatchLoss, decays: Sequence[float], parts: vectors.Vector) -> vectors.Vector:
    return [
        vectors.added(decay * weight, part) if decay else part
        for part, weight, decay in zip(parts, batch.weights, decays, strict=True)
    ]


def _penalty(decays: Sequence[float], dtype: str, weights: Sequence[Tensor]) -> Tensor:
    decayed = [weight for weight, decay in zip(weights, decays, strict=True) if decay]
    return max(decays) / 2 * vectors.squared_norm(decayed, dtype)
