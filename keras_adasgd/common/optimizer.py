"""Keras's interface, which all our optimizers share."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NoReturn, TypeAlias

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.common import arguments, keras_private, run, written_rate
from keras_adasgd.common.batch import Batch, GivenGradients
from keras_adasgd.common.batch_loss import BatchLoss
from keras_adasgd.common.bounds import CEILING, FLOOR
from keras_adasgd.common.estimates import Estimates
from keras_adasgd.common.saving import RestorableOptimizer
from keras_adasgd.common.status import Findings, Scaler, Status

LearningRate: TypeAlias = float | keras.optimizers.schedules.LearningRateSchedule

# An eager step on an accelerator checks for warnings only once in this many calls.
REPORT_EVERY = 100


class AdaptiveOptimizer(RestorableOptimizer):
    """An optimizer that finds its own step size. A subclass has the state and the step."""

    _needs_trials = False
    _default_guess: ClassVar[float]

    def __init__(
        self,
        findings: Findings = lambda counts: (),
        /,
        *,
        learning_rate: LearningRate,
        smoothing_exponent: float,
        shrink_factor: float,
        local_phase_start: float,
        total_steps: int | None,
        min_learning_rate: float | None,
        max_learning_rate: float | None,
        **kwargs: Any,
    ) -> None:
        start = arguments.number("local_phase_start", local_phase_start, 0, 1)
        shape = arguments.shape(learning_rate, start)
        guess = shape.peak if shape else learning_rate
        guess = arguments.number("learning_rate", guess, FLOOR, CEILING)
        bounds = arguments.bounds(min_learning_rate, max_learning_rate)
        exponent = arguments.number("smoothing_exponent", smoothing_exponent, 0.5, 1, "[)")
        shrink_factor = arguments.number("shrink_factor", shrink_factor, 0, 1, "()")
        total_steps = arguments.optional_count("total_steps", total_steps)
        plan = run.Plan(1 if shape else start, total_steps, warms_up=not self._needs_trials)
        first_step_size = min(max(guess, bounds.lower), bounds.upper)
        given = None if math.isclose(guess, self._default_guess, rel_tol=1e-6) else guess
        settings = arguments.Settings(
            first_step_size, given, shape, exponent, shrink_factor, bounds, plan
        )
        options = arguments.base_options(kwargs, needs_trials=self._needs_trials)
        super().__init__(learning_rate=first_step_size, **options)
        self._guess, self._local_phase_start = guess, start
        self._given_min = None if min_learning_rate is None else float(min_learning_rate)
        self._given_max = None if max_learning_rate is None else float(max_learning_rate)
        self._status = Status(self, settings, findings)
        self._eager_steps = 0

    def _step(self, batch: Batch, scaler: Scaler) -> dict[str, Tensor]:
        """Take one step and return its logs. `scaler` is the wrapper that scaled the loss."""
        raise NotImplementedError

    def _estimated(self) -> dict[str, float]:
        """Return those of the curvature, variance and gradient norm that the rule estimates."""
        raise NotImplementedError

    def _load(self, values: list[np.ndarray]) -> None:
        with self._status.keeping_its_place_in_fit():
            super()._load(values)

    def _report_if_eager(self) -> None:
        rate = backend.read(self.learning_rate)
        if backend.is_eager(rate):
            self._eager_steps += 1
            if not backend.makes_host_wait(rate) or self._eager_steps % REPORT_EVERY == 0:
                self._status.report()

    # For users.

    def minimize(
        self, loss_fn: Callable[[], Any], variables: Iterable[Variable], *, has_aux: bool = False
    ) -> Any:
        """Take one step on `loss_fn`, and return the loss before it.

        Args:
            loss_fn: A function without arguments that returns a scalar. `AdaSGD` calls it more than
                once, so draw the batch outside it. What it assigns to Keras variables, such as
                seeds, statistics and metrics, takes effect once.
            variables: The `keras.Variable`s to change, or `tf.Variable`s on TensorFlow.
            has_aux: Whether `loss_fn` returns a pair of the loss and any nest of tensors, such as
                the predictions. This method then returns that pair. Defaults to False.
        """
        return minimize(self, loss_fn, variables, has_aux=has_aux)

    @property
    def estimates(self) -> Estimates:
        """The current estimates and counters, as a named tuple of Python numbers."""
        return self._status.estimates(**(self._estimated() if self._status.has_stepped() else {}))

    @property
    def learning_rate(self) -> keras.Variable:
        """The rate of the next step. Before a run's first step, it is a guess or an old rate.

        Under `AdaAdam` and `AdaSOAP` it is the rate of a typical kernel, and each tensor takes a
        multiple of it. You can assign to it.
        """
        return super().learning_rate

    @learning_rate.setter
    def learning_rate(self, value: Any) -> None:
        arguments.refuse_callable(value)
        if not keras.ops.is_tensor(value) and not isinstance(value, keras.Variable):
            value = arguments.number("learning_rate", np.asarray(value).item(), 0, CEILING)
            value = self._noticeable(value)
        self.learning_rate.assign(value)

    def _noticeable(self, rate: float) -> Any:
        """Nudge a rate that rounds to the current one, so that the step sees it was written."""
        with backend.outside_graph():
            if keras_private.open_scope() or keras_private.stored_value(self.learning_rate) is None:
                return rate
            present = self.learning_rate.numpy()
        is_hidden = float(present) != rate and present == np.asarray(rate, present.dtype)
        return written_rate.marked(present) if is_hidden else rate

    # Keras's interface.

    @backend.uncompiled
    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> None:
        """Take one step from gradients alone, as Keras's own optimizers do."""
        grads = list(grads)
        if not grads:
            return
        variables = arguments.variables_for(grads, trainable_variables, self)
        if not backend.in_several_processes():  # DDP has already averaged the gradients.
            backend.check_distribution()
        self.build(variables)
        with backend.without_gradients():
            self._step(GivenGradients(grads, variables, self.loss_scale_factor), None)
        self._report_if_eager()

    def stateless_apply(
        self, optimizer_variables: Any, grads: Any, trainable_variables: Any
    ) -> Any:
        if backend.NAME != "tensorflow":
            return super().stateless_apply(optimizer_variables, grads, trainable_variables)
        # Keras refuses this on TensorFlow, so we swap the values into the variables for one step.
        weights = keras_private.built_variables(self)
        given = len(trainable_variables), len(optimizer_variables)
        if not self.built or given != (len(weights), len(self.variables)):
            raise ValueError(
                "`stateless_apply` needs a value for each of `optimizer.variables` and for each "
                "variable that it was built on. Call `optimizer.build(variables)` first."
            )
        lent = [*weights, *self.variables]
        with backend.swapped(lent, [*trainable_variables, *optimizer_variables]):
            self.apply(grads)
            return tuple(
                [backend.snapshot(v) for v in group] for group in (weights, self.variables)
            )

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} sets its step size from all the gradients together, and cannot "
            "update one variable at a rate that it is given. Call `apply(gradients, variables)`."
        )

    def finalize_variable_values(self, var_list: Sequence[Variable]) -> None:
        # Averages that no step has touched are zeros, and would wipe the model.
        # On JAX an error in the step leaves every variable empty, and must not be hidden here.
        is_empty = keras_private.stored_value(self.learning_rate) is None
        if self.use_ema and self.built and not is_empty and self.estimates.steps:
            for variable, average in keras_private.moving_averages(self):
                # A copy, since JAX cannot hand one buffer to a step twice.
                variable.assign(1 * backend.read(average))

    def get_config(self) -> dict[str, Any]:
        settings, serialize = self._status.settings, keras.optimizers.schedules.serialize
        return super().get_config() | {
            "learning_rate": serialize(settings.shape.schedule) if settings.shape else self._guess,
            "smoothing_exponent": settings.smoothing_exponent,
            "shrink_factor": settings.shrink_factor,
            "local_phase_start": self._local_phase_start,
            "total_steps": settings.plan.total_steps,
            "min_learning_rate": self._given_min,
            "max_learning_rate": self._given_max,
        }

    def __str__(self) -> str:
        # When tf_keras rejects an unknown optimizer, this text is all that its message shows.
        if "tf_keras" not in sys.modules:
            return super().__str__()
        return (
            f"{type(self).__name__} (needs a Keras 3 model: build it with `import keras`, not with "
            "`tf_keras` or TF_USE_LEGACY_KERAS=1)"
        )


def ours(optimizer: object) -> AdaptiveOptimizer | None:
    """Return our optimizer, unwrapped from any `LossScaleOptimizer`, or None for another."""
    if isinstance(optimizer, keras.optimizers.LossScaleOptimizer):
        optimizer = optimizer.inner_optimizer
    return optimizer if isinstance(optimizer, AdaptiveOptimizer) else None


def status_of(optimizer: object) -> Status | None:
    return None if (inner := ours(optimizer)) is None else inner._status


def needs_trials(optimizer: object) -> bool:
    return (inner := ours(optimizer)) is not None and inner._needs_trials


def step_on_loss(
    optimizer: keras.Optimizer,
    function: Callable[[], tuple[Tensor, Any]],
    variables: Sequence[Variable],
    agreement: Callable[[Any], Tensor | None] = lambda outputs: None,
    **options: Any,
) -> tuple[BatchLoss, dict[str, Tensor]]:
    """Evaluate the loss and its gradients with any loss scaling, and take one step.

    `agreement` gives this replica's part of `Batch.agreement`, from the function's outputs.
    """
    inner: Any = ours(optimizer)
    scaler = None if optimizer is inner else optimizer
    loss_scale = inner.loss_scale_factor
    if scaler is not None:
        loss_scale = backend.snapshot(keras_private.loss_scale_state(scaler)[0])
    batch = BatchLoss(function, variables, loss_scale=loss_scale, **options)
    inner.build(variables)
    with backend.without_gradients():
        if (counts := agreement(batch.outputs)) is not None:
            (batch.agreement,) = backend.sum_over_replicas([backend.cast(counts, batch.dtype)])
        return batch, inner._step(batch, scaler)


@backend.uncompiled
def minimize(
    optimizer: keras.Optimizer,
    loss_fn: Callable[[], Any],
    variables: Iterable[Variable],
    *,
    has_aux: bool = False,
) -> Any:
    """`AdaptiveOptimizer.minimize`, also for a `LossScaleOptimizer` around one."""
    function, listed = arguments.loss_function(loss_fn, has_aux), arguments.variables(variables)
    backend.check_distribution()
    if not optimizer.built and backend.replica_count() > 1:
        raise ValueError(
            "One replica cannot make the optimizer's state for all. Call "
            "`optimizer.build(variables)` inside `strategy.scope()` before the first step."
        )
    inner: Any = ours(optimizer)
    if not optimizer.built and optimizer is not inner:
        with backend.outside_graph():
            optimizer.build(listed)
    policy = keras.config.dtype_policy()
    dtypes = [policy.compute_dtype] if policy.name.startswith("mixed") else []
    batch, _ = step_on_loss(optimizer, function, listed, compute_dtypes=dtypes)
    inner._report_if_eager()
    return (batch.local_loss, batch.outputs) if has_aux else batch.local_loss
