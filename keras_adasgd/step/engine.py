"""The order of a step. `Engine` is all that the layers above call."""

import warnings
from collections.abc import Sequence
from typing import Any

import keras

from keras_adasgd import backend, keras_private, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.descents.base import Descent
from keras_adasgd.objective.evidence import Evidence
from keras_adasgd.rules.bookkeeping import health, override
from keras_adasgd.step import accumulation, diagnosis, options
from keras_adasgd.step.drivers.base import Driver, Step
from keras_adasgd.step.estimates import Estimates
from keras_adasgd.step.ledger import Entry, Ledger, Progress, Receipt
from keras_adasgd.step.record import Record, Store


class Engine:
    """Takes the steps of one optimizer, and keeps its state in that optimizer's variables."""

    def __init__(self, optimizer: keras.Optimizer, descent: Descent, driver: Driver[Any]) -> None:
        self.optimizer, self.descent, self.driver = optimizer, descent, driver
        self.ledger = Ledger(optimizer, driver.settings)
        self._reported: set[str] = set()

    def build(self, variables: Sequence[Variable]) -> None:
        """The order of these variables is part of the saved format."""
        self.descent.check(variables)
        store = Store(self.optimizer, variables)
        self.ledger.build(store.dtype)
        self.rule_record = Record(self.optimizer, "rule", self.driver.initial_state(), store.dtype)
        self.descent.build(store)
        self.driver.build(store)

    def build_last(self, variables: Sequence[Variable]) -> None:
        """Make what follows the base optimizer's own slots."""
        self.driver.build_last(Store(self.optimizer, variables))

    def step(
        self, batch: Evidence, scaler: keras.optimizers.LossScaleOptimizer | None = None
    ) -> Receipt:
        """Take one step.

        Args:
            batch: A `BatchLoss`, which can be tried, or gradients alone.
            scaler: The wrapper whose scale the gradients were computed with.
        """
        driver, ledger = self.driver, self.ledger
        with backend.without_gradients():
            slots = keras_private.slot_indices(self.optimizer, batch.variables)
            pool = accumulation.pooled(self.optimizer, batch, ledger.run)
            raw_norm = vectors.squared_norm(batch.gradients, batch.dtype)
            clipped, squared_norm = self._clipped(batch, pool, raw_norm)
            survey = driver.survey(batch, slots, clipped)

            # All that the rules need of the tensors, at once.
            questions = [squared_norm, *survey.scalars, *self.rule_record.cells()]
            answers = iter(backend.fetched(questions + ledger.questions(batch, raw_norm)))
            squared_norm = next(answers)
            survey = survey._replace(scalars=[next(answers) for _ in survey.scalars])
            state, books = self.rule_record.parsed(answers), ledger.books(answers)

            entry = ledger.screen(
                books, is_scaled=scaler is not None, has_momentum=driver.has_momentum
            )
            usable = entry.verdict.usable
            batch.commit_rewrites(usable)
            pool.keep_if(usable)
            step = self._describe(batch, slots, clipped, squared_norm, entry, pool.due)

            state, gradient = driver.prepare(step, state, survey)
            heading = self.descent.admit(gradient)
            state, outcome, destination = driver.decide(step, state, gradient, heading)
            destination.reach_if(outcome.used & ~outcome.rejected)
            driver.recover(step, state)

            batch.commit_effects(usable)
            self.rule_record.write(state, only_if=outcome.used)
            receipt = ledger.count(entry, pool, outcome)
            self._finish(entry, scaler)
            return receipt

    # On the host, between steps.

    def begin_epoch(self, position: int, length: int, *, first_of_fit: bool) -> None:
        """`fit` puts the next batch at this position of a run of this length (0: unknown)."""
        size = self.optimizer.gradient_accumulation_steps or 1
        position, length = position // size, length // size
        plan, record = self.driver.settings.plan, self.ledger.run
        record.write_on_host(
            plan.at_epoch(record.read_on_host(), position, length, first_of_fit=first_of_fit)
        )

    def end_fit(self) -> None:
        self.ledger.end_fit()

    def progress(self) -> Progress:
        return self.ledger.progress()

    def report(self, counts: health.State | None = None) -> None:
        """Warn of whatever has gone wrong and has not been told yet.

        Args:
            counts: Those that an eager step has just left. They save PyTorch a wait for the device.
        """
        record = self.ledger.health
        counts = record.read_on_host() if counts is None else record.as_numbers(counts)
        for kind, message in diagnosis.findings(counts):
            if kind not in self._reported:
                self._reported.add(kind)
                name = type(self.optimizer).__name__
                warnings.warn(f"{name} {message}", diagnosis.TrainingWarning, stacklevel=3)

    def estimates(self) -> Estimates:
        described = {}
        if self.ledger.has_stepped():
            described = self.driver.describe(self.rule_record.read_on_host())
        return self.ledger.estimates(**described)

    def _clipped(
        self, batch: Evidence, pool: accumulation.Pool, squared_norm: Tensor
    ) -> tuple[vectors.Vector, Tensor]:
        if pool.gradients is not batch.gradients:
            squared_norm = vectors.squared_norm(pool.gradients, batch.dtype)
        return options.clipped(self.optimizer, pool.gradients, squared_norm)

    def _describe(
        self,
        batch: Evidence,
        slots: Sequence[int],
        clipped: vectors.Vector,
        squared_norm: Tensor,
        entry: Entry,
        due: Tensor,
    ) -> Step:
        optimizer, settings, books = self.optimizer, self.driver.settings, entry.books
        usable = entry.verdict.usable & due
        return Step(
            batch=batch,
            slots=slots,
            clipped=clipped,
            squared_norm=squared_norm,
            loss=books.loss,
            decays=options.decays(optimizer, batch.variables),
            usable=usable,
            restart=entry.restart & usable,
            trapped=entry.verdict.trapped,
            position=books.progress.position,
            length=backend.cast(settings.plan.length(books.progress), batch.dtype),
            local=entry.local,
            written=override.was_written(books.outside, books.rate),
            honoured=lambda own: override.step_size(
                books.outside, books.rate, own, settings.bounds
            ),
        )

    def _finish(self, entry: Entry, scaler: keras.optimizers.LossScaleOptimizer | None) -> None:
        """What Keras's optimizers do after an update: averages, `iterations`, the loss scale."""
        optimizer = self.optimizer
        counter = keras_private.batch_counter(optimizer)
        batches = entry.books.batches
        iterations = batches // size if (size := optimizer.gradient_accumulation_steps) else batches
        if (overwritten := options.average_weights(optimizer, iterations)) is not None:
            state = self.driver.after_overwrite(self.rule_record.read(), overwritten)
            self.rule_record.write(state)
        # As under Keras's own optimizers, an overflow is not an iteration.
        counted = backend.where(entry.overflow, batches, batches + 1)
        counter.assign(backend.placed(counted, backend.read(counter)))
        if scaler is not None:
            finite = ~entry.verdict.non_finite
            options.adjust_loss_scale(scaler, overflow=entry.overflow, finite=finite)
