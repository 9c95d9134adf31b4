"""The state that every optimizer keeps beside its rule's: the run, the counters, a written rate."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor
from keras_adasgd.common import (
    counters,
    diagnosis,
    keras_private,
    options,
    run,
    screening,
    written_rate,
)
from keras_adasgd.common.arguments import Settings
from keras_adasgd.common.batch import Batch
from keras_adasgd.common.estimates import Estimates
from keras_adasgd.common.record import Record

Scaler: TypeAlias = keras.optimizers.LossScaleOptimizer | None
# The warnings that only one optimizer has, as `diagnosis.findings` gives the others.
Findings = Callable[[counters.State], Iterable[tuple[str, str]]]


class Before(NamedTuple):
    """What is known of a step before the rule has seen it.

    Attributes:
        rate: The value of `learning_rate`, which the user may have written.
        batches: Keras's count of them.
        restart: The next usable batch starts the estimates anew.
    """

    run: run.State
    counts: counters.State
    written: written_rate.State
    rate: Tensor
    batches: Tensor
    loss: Tensor
    verdict: screening.Verdict
    restart: Tensor
    local: Tensor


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


class Status:
    """Its first two records exist before `build`, since `fit` writes to them before any step."""

    def __init__(self, optimizer: keras.Optimizer, settings: Settings, findings: Findings) -> None:
        self.optimizer, self.settings, self._findings = optimizer, settings, findings
        self.run = Record(optimizer, "run", run.State())
        self.counters = Record(optimizer, "health", counters.State())
        self._reported: set[str] = set()

    def build(self, dtype: str) -> None:
        optimizer = self.optimizer
        first = float(np.asarray(self.settings.first_step_size, optimizer.learning_rate.dtype))
        self._screening = Record(optimizer, "screening", screening.State(), dtype)
        self._written = Record(optimizer, "override", written_rate.State(published=first), dtype)

    # Within a step.

    def inputs(self, batch: Batch, squared_norm: Tensor) -> list[Tensor]:
        """What `screen` needs, as they are or fetched. The norm is that before clipping."""
        records = self.run, self.counters, self._screening, self._written
        variables = self.optimizer.learning_rate, keras_private.batch_counter(self.optimizer)
        return [
            *(vector for record in records for vector in record.cells()),
            *map(backend.snapshot, variables),
            *(batch.loss, squared_norm, batch.statistics_change, batch.weightless),
        ]

    def screen(self, inputs: Iterator[Tensor], scaler: Scaler, *, has_momentum: bool) -> Before:
        progress, counts = self.run.parsed(inputs), self.counters.parsed(inputs)
        peaks, written = self._screening.parsed(inputs), self._written.parsed(inputs)
        rate, batches, loss, squared_norm, statistics_change, weightless = inputs
        empty = squared_norm == 0
        if has_momentum:  # Once there is some, it moves on without a gradient.
            empty = empty & progress.restart
        if weightless is not None:
            empty = empty | weightless
        signals = screening.Signals(loss, squared_norm, statistics_change, empty)
        peaks, verdict = screening.screen(peaks, signals)
        self._screening.write(peaks)
        if scaler is not None:
            verdict = verdict._replace(overflow=verdict.non_finite & backend.isfinite(loss))
        restart, local = progress.restart | verdict.new_scale, self.settings.plan.is_local(progress)
        rate = backend.cast(rate, loss.dtype)
        return Before(progress, counts, written, rate, batches, loss, verdict, restart, local)

    def step_size(self, before: Before, own: Tensor) -> Tensor:
        """The one to take when the rule asks for `own`, given the bounds and a written rate."""
        return written_rate.step_size(before.written, before.rate, own, self.settings.bounds)

    def publish(self, before: Before, stepped: Tensor, own: Tensor, next_own: Tensor) -> Tensor:
        """Write the next step's size to `learning_rate`, and return it."""
        variable = self.optimizer.learning_rate
        multiplier = written_rate.multiplier(before.written, before.rate, own)
        next_rate = self.settings.bounds.clip(multiplier * next_own)
        stored = backend.cast(backend.where(stepped, next_rate, before.rate), variable.dtype)
        variable.assign(backend.placed(stored, backend.read(variable)))
        self._written.write(written_rate.State(multiplier, stored), only_if=stepped)
        return stored

    def finish(
        self, before: Before, progress: run.State, counts: counters.State, scaler: Scaler
    ) -> Tensor | None:
        """Store the records, and do what Keras's optimizers do after an update.

        Returns:
            Whether the averages of `use_ema` overwrote the weights, or None if they never do.
        """
        optimizer, batches, verdict = self.optimizer, before.batches, before.verdict
        self.run.write(progress)
        self.counters.write(counts)
        iterations = batches // size if (size := optimizer.gradient_accumulation_steps) else batches
        overwritten = options.average_weights(optimizer, iterations)
        # As under Keras's own optimizers, an overflow is not an iteration.
        counter = keras_private.batch_counter(optimizer)
        counted = counters.counted(batches, ~verdict.overflow)
        counter.assign(backend.placed(counted, backend.read(counter)))
        if scaler is not None:
            options.adjust_loss_scale(scaler, overflow=verdict.overflow, finite=~verdict.non_finite)
        return overwritten

    # On the host, between steps.

    def begin_fit(self, *, rivalled: bool) -> None:
        self.run.write_on_host(self.run.read_on_host()._replace(rivalled=rivalled))

    def begin_epoch(self, position: int, length: int, *, first_of_fit: bool) -> None:
        """`fit` puts the next batch at this position of a run of this length (0: unknown)."""
        size, state = self.optimizer.gradient_accumulation_steps or 1, self.run.read_on_host()
        place = position // size, length // size
        self.run.write_on_host(
            self.settings.plan.at_epoch(state, *place, first_of_fit=first_of_fit)
        )

    def end_fit(self) -> None:
        self.run.write_on_host(self.settings.plan.after_fit(self.run.read_on_host()))
        # A rate written after the last epoch is relative to this run's steps, not the next's.
        if self.has_stepped():
            rate = float(self.optimizer.learning_rate.numpy())
            self._written.write_on_host(written_rate.settled(self._written.read_on_host(), rate))

    def progress(self) -> Progress:
        state, counts = self.run.read_on_host(), self.counters.read_on_host()
        epoch = state.epoch_steps, state.epoch_rejections
        position = state.position * (self.optimizer.gradient_accumulation_steps or 1) + state.pooled
        return Progress(position, *epoch, state.restart, counts.non_finite > 0)

    def has_stepped(self) -> bool:
        return self.optimizer.built and self.counters.read_on_host().used > 0

    def report(self) -> None:
        """Warn of whatever has gone wrong and has not been told yet."""
        if not self.optimizer.built:
            return
        counts, levels = self.counters.read_on_host(), self._screening.read_on_host()
        for kind, message in diagnosis.findings(counts, levels, self._findings(counts)):
            if kind not in self._reported:
                self._reported.add(kind)
                name = type(self.optimizer).__name__
                warnings.warn(f"{name} {message}", diagnosis.TrainingWarning, stacklevel=3)

    def estimates(
        self,
        curvature: float = math.nan,
        variance: float = math.nan,
        squared_gradient_norm: float = math.nan,
    ) -> Estimates:
        optimizer, counts = self.optimizer, self.counters.read_on_host()
        return Estimates(
            learning_rate=float(optimizer.learning_rate.numpy()),
            multiplier=self._written.read_on_host().multiplier if optimizer.built else 1.0,
            curvature=curvature,
            variance=variance,
            squared_gradient_norm=squared_gradient_norm,
            local_phase=self.run.read_on_host().local,
            steps=counts.used + counts.skipped,
            rejected_steps=counts.rejected,
            skipped_steps=counts.skipped,
        )
