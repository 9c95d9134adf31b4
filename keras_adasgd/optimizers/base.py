"""What the optimizers share: everything about a step but its direction and its size."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import keras
import numpy as np

from keras_adasgd import backend, keras_private, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.objective.batch_loss import BatchLoss
from keras_adasgd.optimizers import arguments, diagnosis, options
from keras_adasgd.optimizers.estimates import Estimates
from keras_adasgd.optimizers.record import Record
from keras_adasgd.optimizers.restorable import RestorableOptimizer
from keras_adasgd.rules import health, override, run, screening
from keras_adasgd.rules.bounds import CEILING, FLOOR
from keras_adasgd.rules.health import Outcome


@dataclass(frozen=True)
class Step:
    """What an optimizer is told about a step.

    Attributes:
        slots: For each of `batch.variables`, its index in the optimizer's lists of slots.
        squared_norm: Of `batch.gradients`.
        usable: If false, the batch may hold NaN, and no weight or slot may change.
        restart: The batch is usable, and the estimates must start anew with a search.
        position: The steps of this run so far. It may pass `length`.
        length: The steps of the whole run, or 0 if that is unknown.
        local: The step is in the local phase.
        written: A learning rate was written from outside for this step.
        honoured: Maps the rule's own step size to the one to take, given the bounds and any
            learning rate that was written from outside.
    """

    batch: BatchLoss
    slots: list[int]
    squared_norm: Tensor
    usable: Tensor
    restart: Tensor
    position: Tensor
    length: Tensor
    local: Tensor
    written: Tensor
    honoured: Callable[[Tensor], Tensor]


class TrialOptimizer(RestorableOptimizer):
    """An optimizer that evaluates a batch again to find its step size.

    A subclass supplies `_initial_state`, `_update` and `_describe`, and `_add_slots` if it has any.
    """

    def __init__(
        self,
        *,
        learning_rate: float,
        smoothing_exponent: float,
        shrink_factor: float,
        local_phase_start: float,
        total_steps: int | None,
        min_learning_rate: float | None,
        max_learning_rate: float | None,
        **kwargs: Any,
    ) -> None:
        arguments.refuse_schedule(learning_rate)
        guess = arguments.number("learning_rate", learning_rate, FLOOR, CEILING)
        bounds = arguments.bounds(min_learning_rate, max_learning_rate)
        exponent = arguments.number("smoothing_exponent", smoothing_exponent, 0.5, 1, "[)")
        shrink_factor = arguments.number("shrink_factor", shrink_factor, 0, 1, "()")
        plan = run.Plan(
            arguments.number("local_phase_start", local_phase_start, 0, 1),
            arguments.count("total_steps", total_steps),
        )
        first_step_size = min(max(guess, bounds.lower), bounds.upper)
        super().__init__(learning_rate=first_step_size, **arguments.base_options(kwargs))
        self._smoothing_exponent, self._shrink_factor = exponent, shrink_factor
        self._guess, self._first_step_size = guess, first_step_size
        self._bounds, self._plan = bounds, plan
        self._given_min = None if min_learning_rate is None else float(min_learning_rate)
        self._given_max = None if max_learning_rate is None else float(max_learning_rate)
        self._reported: frozenset[str] = frozenset()
        self._run = Record(self, "run", run.State())
        self._health = Record(self, "health", health.State())

    # For subclasses.

    def _initial_state(self, step_size: float) -> Any:
        """The rule's `NamedTuple` before the first step, as Python numbers."""
        raise NotImplementedError

    def _add_slots(self, variables: Sequence[Variable]) -> None:
        """Make the variables that have the weights' shapes."""

    def _update(self, step: Step, state: Any) -> tuple[Any, Outcome]:
        """Assign the weights and the slots. The new state is kept only if `Outcome.used`."""
        raise NotImplementedError

    def _describe(self, state: Any) -> dict[str, float]:
        """Those of the three estimates in `Estimates` that the rule has, by name."""
        raise NotImplementedError

    def _after_overwrite(self, state: Any, overwritten: Tensor) -> Any:
        """The state once `use_ema` may have replaced the weights."""
        return state

    def _wide_slots(self, variables: Sequence[Variable], name: str) -> list[keras.Variable]:
        """A slot of zeros for each variable, in at least float32."""
        return [
            self.add_variable_from_reference(variable, name)
            if vectors.dtype_of(variable) == vectors.wide_dtype([variable])
            else self.add_variable(variable.shape, dtype="float32", name=name)
            for variable in variables
        ]

    # For users.

    def minimize(self, loss_fn: Callable[[], Tensor], variables: Iterable[Variable]) -> Tensor:
        """Take one step on `loss_fn`, and return the loss before it.

        Args:
            loss_fn: Takes no argument and returns a scalar. It is called more than once, and must
                see the same batch each time: draw the batch outside it. What it assigns to Keras
                variables (seeds, statistics, metrics) takes effect once.
            variables: The `keras.Variable`s to change, or `tf.Variable`s on TensorFlow.
        """
        if not callable(loss_fn):
            raise ValueError(
                "`loss_fn` must be a function without arguments that computes the loss, so that it "
                f"can be evaluated again after the step. It is a {type(loss_fn).__name__}."
            )
        listed = [] if backend.is_variable(variables) else list(variables)
        if not listed or not all(map(backend.is_variable, listed)):
            raise ValueError(
                "`variables` must be a list of at least one `keras.Variable`, or `tf.Variable` on "
                "TensorFlow. Build a model before taking its `trainable_variables`."
            )
        listed = list({id(variable): variable for variable in listed}.values())
        backend.check_distribution()
        if not self.built and backend.replica_count() > 1:
            raise ValueError(
                "One replica cannot make the optimizer's state for all. Call "
                "`optimizer.build(variables)` inside `strategy.scope()` before the first step."
            )
        policy = keras.config.dtype_policy()
        batch = BatchLoss(
            lambda: (loss_fn(), ()),
            listed,
            compute_dtypes=[policy.compute_dtype] if policy.name.startswith("mixed") else [],
            loss_scale=self.loss_scale_factor,
        )
        self.build(listed)
        self._take_step(batch)
        if backend.is_on_host(batch.loss):
            self._report()
        return batch.local_loss

    @property
    def estimates(self) -> Estimates:
        """The current estimates and counters, read back to the host."""
        counts = self._health.read_on_host()
        described = dict.fromkeys(("curvature", "variance", "squared_gradient_norm"), math.nan)
        if self.built and counts.used:
            described |= self._describe(self._state.read_on_host())
        return Estimates(
            learning_rate=float(self.learning_rate.numpy()),
            multiplier=self._override.read_on_host().multiplier if self.built else 1.0,
            **described,
            local_phase=self._run.read_on_host().local,
            steps=counts.used + counts.skipped,
            rejected_steps=counts.rejected,
            skipped_steps=counts.skipped,
        )

    @property
    def learning_rate(self) -> keras.Variable:
        """The step size that the next step takes, unless that step is the initial search."""
        return super().learning_rate

    @learning_rate.setter
    def learning_rate(self, value: Any) -> None:
        arguments.refuse_schedule(value)
        if not keras.ops.is_tensor(value) and not isinstance(value, keras.Variable):
            value = arguments.number("learning_rate", np.asarray(value).item(), 0, CEILING)
        self.learning_rate.assign(value)

    # Keras's interface.

    def apply(self, grads: Any, trainable_variables: Any = None) -> NoReturn:
        name = type(self).__name__
        raise ValueError(
            f"{name} cannot step from gradients alone: it evaluates the loss again after the step. "
            "In a loop or a `train_step` of your own, replace the gradient computation and "
            "`apply_gradients` by `optimizer.minimize(loss_fn, variables)`. If it is inside "
            f"another optimizer, pass {name} itself to `compile`: no wrapper but "
            "`LossScaleOptimizer` lets the training step reach it."
        )

    def stateless_apply(
        self, optimizer_variables: Any, grads: Any, trainable_variables: Any
    ) -> NoReturn:
        self.apply(grads)

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> NoReturn:
        self.apply([gradient])

    def finalize_variable_values(self, var_list: Sequence[Variable]) -> None:
        # Averages that no step has touched are zeros, and would wipe the model.
        if self.use_ema and self.built and self.estimates.steps:
            for variable, average in keras_private.moving_averages(self):
                variable.assign(backend.read(average))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "learning_rate": self._guess,
            "smoothing_exponent": self._smoothing_exponent,
            "shrink_factor": self._shrink_factor,
            "local_phase_start": self._plan.local_phase_start,
            "total_steps": self._plan.total_steps,
            "min_learning_rate": self._given_min,
            "max_learning_rate": self._given_max,
        }

    def __str__(self) -> str:
        # All that tf_keras shows of an optimizer that it does not know is this text.
        if "tf_keras" not in sys.modules:
            return super().__str__()
        return (
            f"{type(self).__name__} (needs a Keras 3 model: build it with `import keras`, not with "
            "`tf_keras` or TF_USE_LEGACY_KERAS=1)"
        )

    # For the training layer.

    def _add_state(self, variables: Sequence[Variable]) -> None:
        dtype = vectors.wide_dtype(variables)
        published = float(np.asarray(self._first_step_size, self.learning_rate.dtype))
        self._screening = Record(self, "screening", screening.State(), dtype)
        self._override = Record(self, "override", override.State(published=published), dtype)
        self._state = Record(self, "rule", self._initial_state(self._first_step_size), dtype)
        self._add_slots(variables)

    def _take_step(
        self,
        batch: BatchLoss,
        *,
        weightless: Tensor | None = None,
        scaler: keras.optimizers.LossScaleOptimizer | None = None,
    ) -> dict[str, Tensor]:
        """Take one step, and return its logs.

        Args:
            weightless: All of the batch's sample weights are zero.
            scaler: The wrapper whose scale the gradients were computed with.
        """
        with backend.without_gradients():
            slots = keras_private.slot_indices(self, batch.variables)
            squared_norm = vectors.squared_norm(batch.gradients, batch.dtype)
            verdict = self._screen(batch, squared_norm, weightless)
            overflow = verdict.non_finite & backend.isfinite(batch.loss) & (scaler is not None)

            progress, outside = self._run.read(), self._override.read()
            rate = backend.cast(backend.snapshot(self.learning_rate), batch.dtype)
            restart = progress.restart | verdict.new_scale
            step = Step(
                batch=batch,
                slots=slots,
                squared_norm=squared_norm,
                usable=verdict.usable,
                restart=restart & verdict.usable,
                position=progress.position,
                length=self._plan.length(progress),
                local=self._plan.is_local(progress),
                written=override.was_written(outside, rate),
                honoured=lambda own: override.step_size(outside, rate, own, self._bounds),
            )
            batch.commit_rewrites(verdict.usable)
            state, outcome = self._update(step, self._state.read())
            batch.commit_effects(verdict.usable)
            self._state.write(state, only_if=outcome.used)

            multiplier = override.multiplier(outside, rate, outcome.step_size)
            next_rate = self._publish(multiplier, outcome, rate)
            self._count(step, verdict, outcome, overflow)
            rejected = outcome.used & outcome.rejected
            progress = run.advance(
                progress, used=outcome.used, rejected=rejected, restart=restart, local=step.local
            )
            self._run.write(progress)
            self._finish(overflow)
            if scaler is not None:
                options.adjust_loss_scale(scaler, overflow=overflow, finite=~verdict.non_finite)

            rejections = backend.cast(progress.epoch_rejections, "float32")
            rejection_rate = rejections / backend.cast(progress.epoch_steps, "float32")
            return {"learning_rate": next_rate, "rejection_rate": rejection_rate}

    def _end_fit(self) -> None:
        self._run.write_on_host(self._plan.after_fit(self._run.read_on_host()))
        # A rate written after the last epoch is relative to this run's steps, not the next's.
        if self.built and self._health.read_on_host().used:
            rate = self.estimates.learning_rate
            self._override.write_on_host(override.settled(self._override.read_on_host(), rate))

    def _report(self) -> None:
        """Warn of whatever has gone wrong and has not been told yet."""
        for kind, message in diagnosis.findings(self._health.read_on_host()):
            if kind not in self._reported:
                self._reported |= {kind}
                warnings.warn(
                    f"{type(self).__name__} {message}", diagnosis.TrainingWarning, stacklevel=3
                )

    def _screen(
        self, batch: BatchLoss, squared_norm: Tensor, weightless: Tensor | None
    ) -> screening.Verdict:
        empty = (squared_norm == 0) & (not self.weight_decay)
        if weightless is not None:
            empty = empty | weightless
        signals = screening.Signals(batch.loss, squared_norm, batch.statistics_change, empty)
        state, verdict = screening.screen(self._screening.read(), signals)
        self._screening.write(state)
        return verdict

    def _publish(self, multiplier: Tensor, outcome: Outcome, rate: Tensor) -> Tensor:
        """Write the next step's size to `learning_rate`, and return it."""
        next_rate = self._bounds.clip(multiplier * outcome.next_step_size)
        stored = backend.cast(
            backend.where(outcome.used, next_rate, rate), self.learning_rate.dtype
        )
        self.learning_rate.assign(stored)
        self._override.write(override.State(multiplier, stored), only_if=outcome.used)
        return stored

    def _count(
        self, step: Step, verdict: screening.Verdict, outcome: Outcome, overflow: Tensor
    ) -> None:
        # Falling to the floor is what the local phase is for, and equal bounds ask for it.
        has_range = self._bounds.lower < self._bounds.upper
        at_floor = (outcome.next_step_size == self._bounds.lower) & ~step.local & has_range
        self._health.write(
            health.advance(
                self._health.read(), verdict, outcome, overflow=overflow, at_floor=at_floor
            )
        )

    def _finish(self, overflow: Tensor) -> None:
        iterations = backend.snapshot(self.iterations)
        if self.use_ema and (overwritten := options.average_weights(self, iterations)) is not None:
            self._state.write(self._after_overwrite(self._state.read(), overwritten))
        # As under Keras's own optimizers, an overflow is not an iteration.
        self.iterations.assign(backend.where(overflow, iterations, iterations + 1))
