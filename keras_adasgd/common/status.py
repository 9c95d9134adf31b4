"""The state that every optimizer keeps beside its rule's: the run, the counters, a written rate."""

import contextlib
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
from keras_adasgd.common.bounds import CEILING
from keras_adasgd.common.estimates import Estimates
from keras_adasgd.common.record import Record

Scaler: TypeAlias = keras.optimizers.LossScaleOptimizer | None
# Yields the warnings that are special to one optimizer, in the form of `diagnosis.findings`.
Findings = Callable[[counters.State], Iterable[tuple[str, str]]]


class Before(NamedTuple):
    """What is known of a step before the rule has seen it.

    Attributes:
        batches: Keras's count of the batches so far.
        shapes: The user's schedule at this step and the next, as shares of its peak, or nothing.
        restart: The next usable batch starts the estimates anew.
    """

    run: run.State
    counts: counters.State
    written: written_rate.Moment
    batches: Tensor
    shapes: tuple[Tensor, ...]
    loss: Tensor
    verdict: screening.Verdict
    restart: Tensor
    local: Tensor

    def shaped(self, step_size: Tensor, ahead: int = 0) -> Tensor:
        return step_size * self.shapes[ahead] if self.shapes else step_size


class Progress(NamedTuple):
    """Where a run stands, as Python numbers.

    Attributes:
        position: The batches of this run so far.
        saw_non_finite: Some batch had NaN or Inf.
    """

    position: int
    epoch_steps: int
    epoch_rejections: int
    saw_non_finite: bool


class Status:
    """Keeps that state.

    The first two records exist before `build`, because `fit` writes to them before any step.
    """

    def __init__(self, optimizer: keras.Optimizer, settings: Settings, findings: Findings) -> None:
        self.optimizer, self.settings, self._findings = optimizer, settings, findings
        self.run = Record(optimizer, "run", run.State())
        self.counters = Record(optimizer, "health", counters.State())
        self._reported: set[str] = set()
        self._last_weight: bytes | None = None
        # Called if a run begins with other weights than the last `fit` ended with.
        self.forget: Callable[[], None] = lambda: None
        first = float(np.asarray(settings.first_step_size, optimizer.learning_rate.dtype))
        self._written_at_first = written_rate.State(published=first)

    def build(self, dtype: str) -> None:
        optimizer = self.optimizer
        self._screening = Record(optimizer, "screening", screening.State(), dtype)
        self._written = Record(optimizer, "override", self._written_at_first, dtype)

    # Within a step.

    def inputs(self, batch: Batch, squared_norm: Tensor) -> list[Tensor]:
        """Return the tensors that `screen` needs. `squared_norm` is taken before clipping."""
        records = self.run, self.counters, self._screening, self._written
        variables = self.optimizer.learning_rate, keras_private.batch_counter(self.optimizer)
        rate, batches = map(backend.snapshot, variables)
        shape = self.settings.shape
        return [
            *(vector for record in records for vector in record.cells()),
            *(rate, batches, batch.loss, squared_norm, batch.statistics_change),
            *(batch.weightless, batch.agreement),
            *(shape.at(batches + ahead, batch.dtype) for ahead in (0, 1) if shape),
        ]

    def screen(self, inputs: Iterator[Tensor], scaler: Scaler, *, has_momentum: bool) -> Before:
        plan = self.settings.plan
        progress, counts = plan.at_step(self.run.parsed(inputs)), self.counters.parsed(inputs)
        peaks, written = self._screening.parsed(inputs), self._written.parsed(inputs)
        rate, batches, loss, squared_norm, statistics_change, *others = inputs
        weightless, agreement, *shapes = others
        empty = squared_norm == 0
        if has_momentum:  # After the first step, momentum moves the weights without a gradient.
            empty = empty & progress.restart
        if weightless is not None:
            empty = empty | weightless
        signals = screening.Signals(loss, squared_norm, statistics_change, empty, progress.restart)
        peaks, verdict = screening.screen(peaks, signals, wary=not has_momentum)
        if agreement is not None:
            peaks = screening.with_agreement(peaks, agreement, verdict.usable)
        self._screening.write(peaks)
        if scaler is not None:
            verdict = verdict._replace(overflow=verdict.non_finite & backend.isfinite(loss))
        restart, local = progress.restart | verdict.new_scale, plan.is_local(progress)
        moment = written_rate.Moment(
            written, backend.cast(rate, loss.dtype), restart, local, progress.in_epoch
        )
        return Before(progress, counts, moment, batches, (*shapes,), loss, verdict, restart, local)

    def step_size(self, before: Before, own: Tensor) -> tuple[Tensor, written_rate.State]:
        """Turn the rule's `own` step size into the one to take, and the state to `publish`.

        The user's schedule, a written rate and the bounds all apply.
        """
        state, rate = written_rate.advance(before.written, before.shaped(own))
        rate = self.settings.bounds.clip(rate)
        is_ours = (state.ceiling == 0) & (state.held == 0)
        highest = backend.where(is_ours, backend.maximum(state.highest, rate), state.highest)
        # A schedule would have lowered the script's own rate alike.
        total = state.total + (self.settings.bounds.clip(own) if before.shapes else rate)
        return rate, state._replace(highest=highest, total=total, steps=state.steps + 1)

    def publish(
        self, before: Before, state: written_rate.State, stepped: Tensor, next_own: Tensor
    ) -> Tensor:
        """Write the next step's size to `learning_rate`, and return it."""
        variable, rate = self.optimizer.learning_rate, before.written.rate
        next_own = before.shaped(next_own, ahead=1)
        next_rate = self.settings.bounds.clip(written_rate.step_size(state, rate, next_own))
        stored = backend.cast(backend.where(stepped, next_rate, rate), variable.dtype)
        variable.assign(backend.placed(stored, backend.read(variable)))
        self._written.write(state._replace(published=stored), only_if=stepped)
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

    def begin_fit(self, *, is_game: bool) -> None:
        self.run.write_on_host(self.run.read_on_host()._replace(is_game=is_game))
        self._used_before_fit = self.counters.read_on_host().used

    def enter_run(self, initial_epoch: int) -> int:
        """Begin or resume a run for `fit`, and return the epoch at which that run began."""
        state = self.settings.plan.at_fit(self.run.read_on_host(), initial_epoch)
        self.run.write_on_host(state)
        if state.restart:
            if self._last_weight is not None and self._last_weight != self._smallest_weight():
                self.forget()
            self._mark_rate()
        return int(min(state.first_epoch, initial_epoch))

    def begin_epoch(self, position: int, length: int) -> None:
        """`fit` puts the next batch at this position of a run of this length (0: unknown)."""
        state = self._placed(position, length)
        self.run.write_on_host(state._replace(epoch_steps=0, epoch_rejections=0, in_epoch=True))

    def end_epoch(self, position: int, length: int) -> None:
        self.run.write_on_host(self._placed(position, length))
        self._leave_epoch()

    def end_fit(self) -> None:
        """Also after an error, which on JAX may have left the variables empty."""
        if keras_private.stored_value(self.optimizer.learning_rate) is not None:
            self._leave_epoch()
            # A rate written after the last epoch is relative to this run's steps.
            if self.counters.read_on_host().used > self._used_before_fit:
                self.take_as_scaled(self._written_state().published)
                self._last_weight = self._smallest_weight()

    def _smallest_weight(self) -> bytes:
        """Return the smallest weight tensor, as a cheap way to notice that all were replaced."""
        weights = keras_private.built_variables(self.optimizer)
        return bytes(min(weights, key=lambda w: math.prod(w.shape) or math.inf).numpy().tobytes())

    def _placed(self, position: int, length: int) -> run.State:
        size = self.optimizer.gradient_accumulation_steps or 1
        return self.settings.plan.at_place(
            self.run.read_on_host(), position // size, length // size
        )

    def _leave_epoch(self) -> None:
        self.run.write_on_host(self.run.read_on_host()._replace(in_epoch=False))
        if (state := self._written_state()).held:
            self._set_written_state(state._replace(held=0.0))
            self._mark_rate()

    @contextlib.contextmanager
    def keeping_its_place_in_fit(self) -> Iterator[None]:
        """Preserve `in_epoch` while a file is loaded, since it describes the current `fit`."""
        in_epoch, self._last_weight = self.run.read_on_host().in_epoch, None
        yield
        self.run.write_on_host(self.run.read_on_host()._replace(in_epoch=in_epoch))

    def rate(self) -> float:
        return float(self.optimizer.learning_rate.numpy())

    def take_as_scaled(self, earlier: float) -> None:
        """Let the factor by which `learning_rate` has changed from `earlier` scale all steps."""
        state, rate = self._written_state(), self.rate()
        if earlier == state.published > 0 and written_rate.was_written(state, rate):
            state = written_rate.scaled(state, rate / earlier)
            self._set_written_state(state._replace(published=rate))

    def _mark_rate(self) -> None:
        state, rate = self._written_state(), self.optimizer.learning_rate.numpy()
        if float(rate) == state.published:
            self.optimizer.learning_rate.assign(marked := written_rate.marked(rate))
            self._set_written_state(state._replace(published=float(marked)))

    def _written_state(self) -> written_rate.State:
        return self._written.read_on_host() if self.optimizer.built else self._written_at_first

    def _set_written_state(self, state: written_rate.State) -> None:
        if self.optimizer.built:
            self._written.write_on_host(state)
        else:
            self._written_at_first = state

    def progress(self) -> Progress:
        state, counts = self.run.read_on_host(), self.counters.read_on_host()
        epoch = state.epoch_steps, state.epoch_rejections
        position = state.position * (self.optimizer.gradient_accumulation_steps or 1) + state.pooled
        return Progress(position, *epoch, counts.non_finite > 0)

    def has_stepped(self) -> bool:
        return self.optimizer.built and self.counters.read_on_host().used > 0

    def report(self, outside: diagnosis.Outside = diagnosis.Outside()) -> None:  # noqa: B008
        """Give each warning that applies and has not been given yet."""
        if not self.optimizer.built:
            return
        for kind, message in self._all_findings(outside):
            if kind not in self._reported:
                self._reported.add(kind)
                name = type(self.optimizer).__name__
                warnings.warn(f"{name} {message}", diagnosis.TrainingWarning, stacklevel=3)

    def _all_findings(self, outside: diagnosis.Outside) -> Iterator[tuple[str, str]]:
        optimizer, settings, rates = self.optimizer, self.settings, self._written.read_on_host()
        counts, levels = self.counters.read_on_host(), self._screening.read_on_host()
        own = self._findings(counts)
        yield from diagnosis.findings(counts, levels, own, outside, rates.highest)
        if settings.given_rate and settings.bounds.upper == CEILING:
            yield from diagnosis.about_given_rate(rates.highest, settings.given_rate)
        # Under AdaSGD the decay is part of the objective, whose minimum no rate changes.
        if optimizer.weight_decay and settings.plan.warms_up and rates.ceiling == 0:
            yield from diagnosis.about_weight_decay(
                optimizer.weight_decay, rates.total, settings.first_step_size, rates.steps
            )

    def estimates(
        self,
        curvature: float = math.nan,
        variance: float = math.nan,
        squared_gradient_norm: float = math.nan,
    ) -> Estimates:
        counts = self.counters.read_on_host()
        return Estimates(
            learning_rate=self.rate(),
            multiplier=self._written_state().multiplier,
            curvature=curvature,
            variance=variance,
            squared_gradient_norm=squared_gradient_norm,
            local_phase=self.run.read_on_host().local,
            steps=counts.used + counts.skipped,
            rejected_steps=counts.rejected,
            skipped_steps=counts.skipped,
        )
