"""The records that every rule needs, from a batch's screening to its count."""

import math
from typing import NamedTuple

import keras
import numpy as np

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor
from keras_adasgd.objective.evidence import Evidence
from keras_adasgd.rules.bookkeeping import health, override, run, screening
from keras_adasgd.step.accumulation import Pool
from keras_adasgd.step.drivers.base import Settings
from keras_adasgd.step.estimates import Estimates
from keras_adasgd.step.record import Record


class Entry(NamedTuple):
    """What is known of a step before any rule has seen it.

    Attributes:
        squared_norm: Of the gradient, before clipping.
        overflow: The loss scale, not the batch, made the gradient infinite.
        restart: The next usable batch starts the estimates anew.
        outside: With `rate`, the value of `learning_rate`, what the user has written.
    """

    verdict: screening.Verdict
    squared_norm: Tensor
    overflow: Tensor
    progress: run.State
    restart: Tensor
    local: Tensor
    outside: override.State
    rate: Tensor


class Progress(NamedTuple):
    """Where a run stands, as Python numbers.

    Attributes:
        position: The batches of this run so far.
        restarts: The next usable batch starts the estimates anew.
        saw_non_finite: Some batch had NaN or Inf.
    """

    position: int
    epoch_steps: int
    epoch_rejections: int
    restarts: bool
    saw_non_finite: bool


class Ledger:
    """Its first two records exist before `build`, since `fit` writes to them before any step."""

    def __init__(self, optimizer: keras.Optimizer, settings: Settings) -> None:
        self._optimizer, self._settings = optimizer, settings
        self.run = Record(optimizer, "run", run.State())
        self.health = Record(optimizer, "health", health.State())

    def build(self, dtype: str) -> None:
        optimizer = self._optimizer
        published = float(np.asarray(self._settings.first_step_size, optimizer.learning_rate.dtype))
        self._screening = Record(optimizer, "screening", screening.State(), dtype)
        self._override = Record(optimizer, "override", override.State(published=published), dtype)

    # Within a step.

    def screen(self, batch: Evidence, *, is_scaled: bool, has_momentum: bool) -> Entry:
        progress = self.run.read()
        squared_norm = vectors.squared_norm(batch.gradients, batch.dtype)
        # Momentum moves on without a gradient, once there is some.
        empty = (squared_norm == 0) & (progress.restart | (not has_momentum))
        if batch.weightless is not None:
            empty = empty | batch.weightless
        signals = screening.Signals(batch.loss, squared_norm, batch.statistics_change, empty)
        state, verdict = screening.screen(self._screening.read(), signals)
        self._screening.write(state)
        return Entry(
            verdict=verdict,
            squared_norm=squared_norm,
            overflow=verdict.non_finite & backend.isfinite(batch.loss) & is_scaled,
            progress=progress,
            restart=progress.restart | verdict.new_scale,
            local=self._settings.plan.is_local(progress),
            outside=self._override.read(),
            rate=backend.cast(backend.snapshot(self._optimizer.learning_rate), batch.dtype),
        )

    def count(self, entry: Entry, pool: Pool, outcome: health.Outcome) -> dict[str, Tensor]:
        """Close the step, and return its logs."""
        bounds = self._settings.bounds
        next_rate = self._publish(entry, outcome)
        # Falling to the floor is what the local phase is for, and equal bounds ask for it.
        at_floor = (outcome.next_step_size == bounds.lower) & ~entry.local
        at_floor = at_floor & (bounds.lower < bounds.upper)
        self.health.write(
            health.advance(
                self.health.read(),
                entry.verdict,
                outcome,
                overflow=entry.overflow,
                at_floor=at_floor,
                pooled=entry.verdict.usable & ~pool.due,
            )
        )
        progress = run.advance(
            entry.progress._replace(pooled=pool.count),
            due=pool.due,
            used=outcome.used,
            rejected=outcome.used & outcome.rejected,
            restart=entry.restart,
            local=entry.local,
        )
        self.run.write(progress)
        rejections = backend.cast(progress.epoch_rejections, "float32")
        rejection_rate = rejections / backend.cast(progress.epoch_steps, "float32")
        return {"learning_rate": next_rate, "rejection_rate": rejection_rate}

    def _publish(self, entry: Entry, outcome: health.Outcome) -> Tensor:
        """Write the next step's size to `learning_rate`, and return it."""
        variable = self._optimizer.learning_rate
        multiplier = override.multiplier(entry.outside, entry.rate, outcome.step_size)
        next_rate = self._settings.bounds.clip(multiplier * outcome.next_step_size)
        stored = backend.cast(backend.where(outcome.used, next_rate, entry.rate), variable.dtype)
        variable.assign(stored)
        self._override.write(override.State(multiplier, stored), only_if=outcome.used)
        return stored

    # On the host, between steps.

    def end_fit(self) -> None:
        self.run.write_on_host(self._settings.plan.after_fit(self.run.read_on_host()))
        # A rate written after the last epoch is relative to this run's steps, not the next's.
        if self.has_stepped():
            rate = float(self._optimizer.learning_rate.numpy())
            self._override.write_on_host(override.settled(self._override.read_on_host(), rate))

    def progress(self) -> Progress:
        state, counts = self.run.read_on_host(), self.health.read_on_host()
        epoch = state.epoch_steps, state.epoch_rejections
        position = (
            state.position * (self._optimizer.gradient_accumulation_steps or 1) + state.pooled
        )
        return Progress(position, *epoch, state.restart, counts.non_finite > 0)

    def has_stepped(self) -> bool:
        return self._optimizer.built and self.health.read_on_host().used > 0

    def estimates(
        self,
        curvature: float = math.nan,
        variance: float = math.nan,
        squared_gradient_norm: float = math.nan,
    ) -> Estimates:
        optimizer, counts = self._optimizer, self.health.read_on_host()
        return Estimates(
            learning_rate=float(optimizer.learning_rate.numpy()),
            multiplier=self._override.read_on_host().multiplier if optimizer.built else 1.0,
            curvature=curvature,
            variance=variance,
            squared_gradient_norm=squared_gradient_norm,
            local_phase=self.run.read_on_host().local,
            steps=counts.used + counts.skipped,
            rejected_steps=counts.rejected,
            skipped_steps=counts.skipped,
        )
