"""The records that every rule needs, from a batch's screening to its count."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import keras
import numpy as np

from keras_adasgd import backend, keras_private
from keras_adasgd.backend import Tensor
from keras_adasgd.objective.evidence import Evidence
from keras_adasgd.rules.bookkeeping import health, override, run, screening
from keras_adasgd.step.accumulation import Pool
from keras_adasgd.step.drivers.base import Settings
from keras_adasgd.step.estimates import Estimates
from keras_adasgd.step.record import Record


class Books(NamedTuple):
    """The records before a step, and what was measured of its batch.

    Attributes:
        outside: With `rate`, the value of `learning_rate`, what the user has written.
        batches: Keras's count of them.
    """

    progress: run.State
    counts: health.State
    peaks: screening.State
    outside: override.State
    rate: Tensor
    batches: Tensor
    loss: Tensor
    squared_norm: Tensor
    statistics_change: Tensor
    weightless: Tensor


class Entry(NamedTuple):
    """What is known of a step before any rule has seen it.

    Attributes:
        overflow: The loss scale, not the batch, made the gradient infinite.
        restart: The next usable batch starts the estimates anew.
    """

    books: Books
    verdict: screening.Verdict
    overflow: Tensor
    restart: Tensor
    local: Tensor


class Receipt(NamedTuple):
    """A step's logs, and the counts that it left."""

    logs: dict[str, Tensor]
    counts: health.State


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
        self._records = self.run, self.health, self._screening, self._override  # As in `Books`.

    # Within a step.

    def questions(self, batch: Evidence, squared_norm: Tensor) -> list[Tensor]:
        """What `books` needs to have fetched. The norm is the gradient's, before clipping."""
        variables = self._optimizer.learning_rate, keras_private.batch_counter(self._optimizer)
        no = backend.constant(False, "bool")
        return [
            *(vector for record in self._records for vector in record.cells()),
            *map(backend.read, variables),
            *(batch.loss, squared_norm, batch.statistics_change),
            no if batch.weightless is None else batch.weightless,
        ]

    def books(self, answers: Iterator[Tensor]) -> Books:
        books = Books._make([*(record.parsed(answers) for record in self._records), *answers])
        return books._replace(rate=backend.cast(books.rate, books.loss.dtype))

    def screen(self, books: Books, *, is_scaled: bool, has_momentum: bool) -> Entry:
        progress, squared_norm = books.progress, books.squared_norm
        # Momentum moves on without a gradient, once there is some.
        empty = (squared_norm == 0) & (progress.restart | (not has_momentum)) | books.weightless
        signals = screening.Signals(books.loss, squared_norm, books.statistics_change, empty)
        state, verdict = screening.screen(books.peaks, signals)
        self._screening.write(state)
        return Entry(
            books=books,
            verdict=verdict,
            overflow=verdict.non_finite & backend.isfinite(books.loss) & is_scaled,
            restart=progress.restart | verdict.new_scale,
            local=self._settings.plan.is_local(progress),
        )

    def count(self, entry: Entry, pool: Pool, outcome: health.Outcome) -> Receipt:
        """Close the step."""
        bounds = self._settings.bounds
        next_rate = self._publish(entry, outcome)
        # Falling to the floor is what the local phase is for, and equal bounds ask for it.
        at_floor = (outcome.next_step_size == bounds.lower) & ~entry.local
        at_floor = at_floor & (bounds.lower < bounds.upper)
        counts = health.advance(
            entry.books.counts,
            entry.verdict,
            outcome,
            overflow=entry.overflow,
            at_floor=at_floor,
            pooled=entry.verdict.usable & ~pool.due,
        )
        self.health.write(counts)
        progress = run.advance(
            entry.books.progress._replace(pooled=pool.count_after(entry.verdict.usable)),
            due=pool.due,
            used=outcome.used,
            rejected=outcome.used & outcome.rejected,
            restart=entry.restart,
            local=entry.local,
        )
        self.run.write(progress)
        rejections = backend.cast(progress.epoch_rejections, "float32")
        rejection_rate = rejections / backend.cast(progress.epoch_steps, "float32")
        return Receipt({"learning_rate": next_rate, "rejection_rate": rejection_rate}, counts)

    def _publish(self, entry: Entry, outcome: health.Outcome) -> Tensor:
        """Write the next step's size to `learning_rate`, and return it."""
        variable, books = self._optimizer.learning_rate, entry.books
        multiplier = override.multiplier(books.outside, books.rate, outcome.step_size)
        next_rate = self._settings.bounds.clip(multiplier * outcome.next_step_size)
        stored = backend.cast(backend.where(outcome.used, next_rate, books.rate), variable.dtype)
        variable.assign(backend.placed(stored, backend.read(variable)))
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
