"""Keras's interface, which all our optimizers share."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import keras
import numpy as np

from keras_adasgd import backend, keras_private
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.descents.base import Descent
from keras_adasgd.objective.batch_loss import BatchLoss
from keras_adasgd.optimizers import arguments
from keras_adasgd.optimizers.restorable import RestorableOptimizer
from keras_adasgd.rules.bookkeeping import run
from keras_adasgd.rules.bookkeeping.bounds import CEILING, FLOOR
from keras_adasgd.step.drivers.base import Driver, Settings
from keras_adasgd.step.engine import Engine
from keras_adasgd.step.estimates import Estimates


class AdaptiveOptimizer(RestorableOptimizer):
    """An optimizer that finds its own step size. A subclass chooses a descent and a rule."""

    def __init__(
        self,
        descent: Callable[[Settings], Descent],
        driver: Callable[[Settings], Driver[Any]],
        /,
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
        self._guess = guess
        self._given_min = None if min_learning_rate is None else float(min_learning_rate)
        self._given_max = None if max_learning_rate is None else float(max_learning_rate)
        settings = Settings(first_step_size, exponent, shrink_factor, bounds, plan)
        self._engine = Engine(self, descent(settings), driver(settings))

    def _add_state(self, variables: Sequence[Variable]) -> None:
        self._engine.build(variables)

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
        self._engine.step(batch)
        if backend.is_on_host(batch.loss):
            self._engine.report()
        return batch.local_loss

    @property
    def estimates(self) -> Estimates:
        """The current estimates and counters, read back to the host."""
        return self._engine.estimates()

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
        settings = self._engine.driver.settings
        return super().get_config() | {
            "learning_rate": self._guess,
            "smoothing_exponent": settings.smoothing_exponent,
            "shrink_factor": settings.shrink_factor,
            "local_phase_start": settings.plan.local_phase_start,
            "total_steps": settings.plan.total_steps,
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


def engine_of(optimizer: object) -> Engine | None:
    """That of one of our optimizers, or of the one inside a `LossScaleOptimizer`."""
    if isinstance(optimizer, keras.optimizers.LossScaleOptimizer):
        optimizer = optimizer.inner_optimizer
    return optimizer._engine if isinstance(optimizer, AdaptiveOptimizer) else None  # noqa: SLF001
