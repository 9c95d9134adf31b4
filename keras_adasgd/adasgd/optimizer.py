"""The paper's optimizer."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NoReturn

import keras

from keras_adasgd import backend
from keras_adasgd.adasgd import preconditioners, rule, stalls
from keras_adasgd.adasgd.batch_loss import BatchLoss
from keras_adasgd.adasgd.preconditioners import Preconditioner
from keras_adasgd.adasgd.step import Stepper
from keras_adasgd.backend import Tensor, Variable, keras_private
from keras_adasgd.core.rate import CEILING, FLOOR
from keras_adasgd.monitor import diagnosis
from keras_adasgd.monitor.estimates import TrialEstimates
from keras_adasgd.optimizers import arguments
from keras_adasgd.optimizers.base import AdaptiveOptimizer, LearningRate, Scaler


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaSGD(AdaptiveOptimizer):
    """Stochastic gradient descent that measures its own step size.

    This is the method of Köhne, Kreis, Schiela and Herzog (arXiv 2311.16956). After each step the
    same batch is evaluated again, and a step that raised its loss is rejected. The loss differences
    give the curvature L and the variance σ². With g the mean squared norm of the gradient, the step
    size follows 1/L in the global phase and (1 − σ²/g)/L in the local phase.

    Like `AdaAdam`, it has `minimize`, `learning_rate` and `estimates`. It refuses `apply` and
    `apply_gradients`, because it needs the loss.

    ```python
    model.compile(optimizer=AdaSGD(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: The first guess of the initial search. If it later falls below its highest
            value, all steps shrink by the same factor. A schedule also replaces the local phase.
            Defaults to 0.1.
        smoothing_exponent: The exponent η in the discount factor γ_k = 1 − k^−η, in [0.5, 1).
            Higher values give the estimates a longer memory. Defaults to 0.8.
        shrink_factor: The factor η_α by which the line search shrinks a step, in (0, 1). Defaults
            to 0.5.
        local_phase_start: The share of the run after which the local phase begins. 0 means from
            the start, as in the paper's quadratics, and 1 means never. Defaults to 0.6.
        total_steps: The length of the run. Defaults to None, which takes it from `fit`. Outside
            `fit` the run then stays in the global phase, unless `local_phase_start` is 0.
        min_learning_rate: A lower bound on the step size. Defaults to None.
        max_learning_rate: An upper bound on the step size. Equal bounds fix the step size, but
            steps are still rejected. Defaults to None.
        preconditioner: "rms", or a callable that maps the list of derivatives, one for each
            variable, to H⁻¹ times them, for a symmetric, positive definite H. All norms and
            estimates are then in H's inner product. Defaults to None, the Euclidean one.
        safeguards: Whether to depart from the paper when the steps only memorize their tiny
            batches, when a rare batch would replace the weights, or when coarse rounding, as in
            TF32, misleads the trials. Defaults to True.
        **kwargs: The options of `keras.optimizers.Optimizer`, except for
            `gradient_accumulation_steps`. `weight_decay` λ is the term ½λ‖w‖² in the objective.
    """

    _needs_trials = True
    _default_rate = 0.1
    _first_counts = stalls.Counts()

    def __init__(
        self,
        learning_rate: LearningRate = 0.1,
        *,
        smoothing_exponent: float = 0.8,
        shrink_factor: float = 0.5,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        preconditioner: Literal["rms"] | Preconditioner | None = None,
        safeguards: bool = True,
        **kwargs: Any,
    ) -> None:
        chosen = preconditioners.chosen(preconditioner)
        safeguarded = arguments.flag("safeguards", safeguards)
        shrink_factor = arguments.number("shrink_factor", shrink_factor, 0, 1, "()")
        if not callable(learning_rate):
            arguments.number("learning_rate", learning_rate, FLOOR, CEILING)
        if kwargs.get("gradient_accumulation_steps") is not None:
            raise ValueError(
                "`gradient_accumulation_steps` cannot work with the paper's method: it evaluates "
                "the batch behind the gradient again, and the earlier batches are gone by then. "
                "Leave it out, or use AdaAdam."
            )
        super().__init__(
            learning_rate=learning_rate,
            smoothing_exponent=smoothing_exponent,
            local_phase_start=local_phase_start,
            total_steps=total_steps,
            min_learning_rate=min_learning_rate,
            max_learning_rate=max_learning_rate,
            **kwargs,
        )
        self._preconditioner, self._safeguards = preconditioner, safeguards
        self._settings = rule.Settings(self._smoothing_exponent, shrink_factor, self._bounds)
        self._stepper = Stepper(self, self._settings, chosen, safeguarded=safeguarded)

    @property
    def estimates(self) -> TrialEstimates:
        """The current estimates and counters, as a named tuple of Python numbers."""
        state = self._stepper.record.read_on_host() if self.built else rule.State()
        names = "curvature", "variance", "squared_gradient_norm"
        own: dict[str, Any] = {
            name: getattr(state, name) if state.count else math.nan for name in names
        }
        rejected = self.shared.counts.read_on_host().rejected
        return TrialEstimates(**own, rejected_steps=rejected, **self.shared.estimates())

    def _add_state(self, variables: Sequence[Variable]) -> None:
        self._stepper.build(variables, self._first_step_size)

    def forget(self) -> None:
        super().forget()
        self._stepper.record.write_on_host(self._stepper.initial)

    def _findings(self, counts: Any, fit: diagnosis.Fit) -> Iterator[tuple[str, str]]:
        yield from stalls.findings(counts, fit)
        yield from super()._findings(counts, fit)

    def step_on_batch(
        self,
        function: Callable[[], tuple[Tensor, Any]],
        variables: Sequence[Variable],
        scaler: Scaler,
        **options: Any,
    ) -> BatchLoss:
        """Evaluate the loss and its gradients with any loss scaling, and take one step."""
        loss_scale = self.loss_scale_factor
        if scaler is not None:
            loss_scale = backend.snapshot(keras_private.loss_scale_state(scaler)[0])
        batch = BatchLoss(function, variables, loss_scale=loss_scale, **options)
        self._prepare(variables)
        with backend.without_gradients():
            self._stepper.step(batch, scaler)
        return batch

    def step_on_loss(
        self, function: Callable[[], tuple[Tensor, Any]], variables: list[Variable], scaler: Scaler
    ) -> tuple[Tensor, Any]:
        backend.check_distribution(for_trials=True)
        if not self.built and backend.replica_count() > 1:
            raise ValueError(
                "One replica cannot make the optimizer's state for all. Call "
                "`optimizer.build(variables)` inside `strategy.scope()` before the first step."
            )
        policy = keras.config.dtype_policy()
        dtypes = [policy.compute_dtype] if policy.name.startswith("mixed") else []
        batch = self.step_on_batch(function, variables, scaler, compute_dtypes=dtypes)
        self._report_if_eager(batch.local_loss)
        return batch.local_loss, batch.outputs

    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> NoReturn:
        _refuse_gradients_alone()

    def stateless_apply(
        self, optimizer_variables: Any, grads: Any, trainable_variables: Any
    ) -> NoReturn:
        _refuse_gradients_alone()

    def get_config(self) -> dict[str, Any]:
        preconditioner = preconditioners.serialized(self._preconditioner)
        config = super().get_config()
        if not isinstance(config["learning_rate"], dict):
            config["learning_rate"] = self.shared.first_rate
        return config | {
            "preconditioner": preconditioner,
            "safeguards": self._safeguards,
            "shrink_factor": self._settings.shrink_factor,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "AdaSGD":
        if isinstance(saved := config.get("preconditioner"), dict):
            loaded = keras.saving.deserialize_keras_object(saved, custom_objects)
            config = config | {"preconditioner": loaded}
        return super().from_config(config, custom_objects)


def _refuse_gradients_alone() -> NoReturn:
    raise ValueError(
        "AdaSGD cannot step from gradients alone: it evaluates the loss again after the step. Use "
        "AdaAdam, which can. Or, in a loop or a `train_step` of your own, replace the gradient "
        "computation and `apply_gradients` by `optimizer.minimize(loss_fn, variables)`. If it is "
        "inside another optimizer, pass AdaSGD itself to `compile`: no wrapper but "
        "`LossScaleOptimizer` lets the training step reach it."
    )
