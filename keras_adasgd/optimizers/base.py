"""What all three optimizers share: the script's rate, the run, the counters and the warnings."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NoReturn, TypeAlias

import keras
import numpy as np
from keras.optimizers.schedules import LearningRateSchedule

from keras_adasgd import backend, formats
from keras_adasgd.backend import Tensor, Variable, keras_private
from keras_adasgd.core import rate, run
from keras_adasgd.core.config import Config
from keras_adasgd.monitor import diagnosis
from keras_adasgd.optimizers import arguments
from keras_adasgd.optimizers.saving import RestorableOptimizer
from keras_adasgd.optimizers.shared import Shared

LearningRate: TypeAlias = float | LearningRateSchedule | Callable[[], Any]
Scaler: TypeAlias = keras.optimizers.LossScaleOptimizer | None

# An eager step on an accelerator checks for warnings only once in this many calls.
REPORT_EVERY = 100


class AdaptiveOptimizer(RestorableOptimizer):
    """An optimizer that finds its own step size. A subclass has the state and the step.

    The manual lists what users may rely on. The rest of the package also uses `shared`, and the
    methods under "For `fit`".
    """

    _default_rate: ClassVar[float]
    _needs_trials: ClassVar[bool] = False
    _first_counts: ClassVar[Any] = diagnosis.Counts()

    def __init__(
        self,
        *,
        learning_rate: LearningRate | None,
        smoothing_exponent: float,
        local_phase_start: float,
        total_steps: int | None,
        min_learning_rate: float | None,
        max_learning_rate: float | None,
        **kwargs: Any,
    ) -> None:
        first_rate = self._default_rate
        if learning_rate is not None and not callable(learning_rate):
            first_rate = arguments.number("learning_rate", learning_rate, 0, rate.CEILING)
        start = arguments.number("local_phase_start", local_phase_start, 0, 1)
        exponent = arguments.number("smoothing_exponent", smoothing_exponent, 0.5, 1, "[)")
        total_steps = arguments.optional_count("total_steps", total_steps)
        bounds = arguments.bounds(min_learning_rate, max_learning_rate)
        super().__init__(learning_rate=first_rate, **arguments.base_options(kwargs))
        self._smoothing_exponent, self._bounds = exponent, bounds
        self._local_phase_start, self._rate_is_given = start, learning_rate is not None
        plan = run.Plan(start, total_steps, warms_up=not self._needs_trials)
        self.shared = Shared(self, plan, first_rate, self._first_counts)
        self._first_step_size = min(
            max(first_rate or self._default_rate, bounds.lower), bounds.upper
        )
        if callable(learning_rate):
            self.learning_rate = learning_rate
        self._eager_steps, self._reported = 0, frozenset[str]()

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
    def learning_rate(self) -> Tensor:
        """The script's rate, as under Adam. `estimates.learning_rate` is the step size."""
        return super().learning_rate

    @learning_rate.setter
    def learning_rate(self, value: Any) -> None:
        if isinstance(value, int | float | np.generic):
            arguments.number("learning_rate", value, 0, rate.CEILING)
        if isinstance(value, LearningRateSchedule):
            if self._local_phase_start != run.Plan.local_phase_start:
                raise ValueError(
                    "A schedule as `learning_rate` replaces the final decay, so "
                    "`local_phase_start` has no effect. Leave one of them out."
                )
            self.shared.schedule = value
            self.shared.plan = dataclasses.replace(self.shared.plan, local_phase_start=1)
        self._rate_is_given |= callable(value)
        keras.optimizers.Optimizer.learning_rate.fset(self, value)

    # For `fit`.

    def forget(self) -> None:
        """Discard what was learned of weights that have since been replaced."""
        self.shared.forget_rates()

    def report(self, fit: diagnosis.Fit = diagnosis.Fit()) -> None:  # noqa: B008
        """Give each warning that applies and has not been given yet."""
        for kind, message in self._findings(self.shared.counts.read_on_host(), fit):
            if kind not in self._reported:
                self._reported |= {kind}
                name = type(self).__name__
                warnings.warn(f"{name} {message}", diagnosis.TrainingWarning, stacklevel=3)

    def upgrade(self) -> None:
        if self.built and (shared := self.shared).run.read_on_host().format < formats.CURRENT:
            script, counters = (shared.first_rate, shared.schedule), self._first_counts._fields
            with backend.without_gradients():
                formats.upgrade(self, *script, counters, self._own_rule())

    # For subclasses.

    def step_on_loss(
        self, function: Callable[[], tuple[Tensor, Any]], variables: list[Variable], scaler: Scaler
    ) -> tuple[Tensor, Any]:
        """Take one step, and return what `function` did. `scaler` is a wrapper around this one."""
        raise NotImplementedError

    def _own_rule(self) -> tuple[formats.Stored, Config] | None:
        return None

    def _findings(self, counts: Any, fit: diagnosis.Fit) -> Iterator[tuple[str, str]]:
        return diagnosis.findings(counts, fit)

    def _report_if_eager(self, tensor: Tensor) -> None:
        if not self.shared.in_fit and backend.is_eager(tensor):
            self._eager_steps += 1
            if not backend.makes_host_wait(tensor) or self._eager_steps % REPORT_EVERY == 0:
                self.report()

    def _prepare(self, variables: Sequence[Variable]) -> None:
        """Build the optimizer for a step."""
        if backend.NAME == "tensorflow":
            backend.check_distribution(for_trials=False)
            with backend.outside_graph():  # A `tf.train.Checkpoint` is restored unseen.
                self.upgrade()
        if not self.built:
            self.build(variables)

    # Saving and loading.

    def _load(self, saved: list[np.ndarray]) -> None:
        in_epoch = self.shared.run.read_on_host().in_epoch  # It describes the current `fit`.
        super()._load(saved)
        self.shared.last_weight, run_counts = None, self.variables[2]
        cells = np.array(run_counts.numpy())  # The record would clear the cells of earlier formats.
        cells[formats.RUN["in_epoch"]] = in_epoch
        run_counts.assign(cells)
        if self.waiting:
            self.waiting.saved[2] = cells

    def get_config(self) -> dict[str, Any]:
        lower, upper = self._bounds.lower, self._bounds.upper
        return super().get_config() | {
            "smoothing_exponent": self._smoothing_exponent,
            "local_phase_start": self._local_phase_start,
            "total_steps": self.shared.plan.total_steps,
            "min_learning_rate": None if lower == rate.FLOOR else lower,
            "max_learning_rate": None if upper == rate.CEILING else upper,
        }

    # Keras's interface.

    def _untrack_variable(self, variable: keras.Variable) -> None:
        """Keras would drop the rate's variable for a schedule, and so shift all the others."""

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} sets its step size from all the gradients together, and cannot "
            "update one variable at a rate that it is given. Call `apply(gradients, variables)`."
        )

    def finalize_variable_values(self, var_list: Sequence[Variable]) -> None:
        # Averages that no step has touched are zeros, and would wipe the model.
        if (
            self.use_ema
            and self.built
            and not keras_private.is_empty(self)
            and self.estimates.steps
        ):
            for variable, average in keras_private.moving_averages(self):
                # A copy, since JAX cannot hand one buffer to a step twice.
                variable.assign(1 * backend.read(average))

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


def ours_within(optimizer: object) -> list[AdaptiveOptimizer]:
    """Like `ours`, but it also looks into a `MultiOptimizer`."""
    optimizer = getattr(optimizer, "inner_optimizer", optimizer)
    return list(filter(None, map(ours, getattr(optimizer, "optimizers", [optimizer]))))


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
    inner = getattr(optimizer, "inner_optimizer", optimizer)
    scaler = None if optimizer is inner else optimizer
    if scaler and not scaler.built:
        with backend.outside_graph():
            scaler.build(listed)
    loss, aux = inner.step_on_loss(function, listed, scaler)
    return (loss, aux) if has_aux else loss
