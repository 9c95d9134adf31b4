"""Adam that finds its own step size."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend, formats
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors, where
from keras_adasgd.core import rule, update
from keras_adasgd.core.config import Config, Rotation
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.layout import Layout
from keras_adasgd.monitor import diagnosis
from keras_adasgd.monitor.estimates import Estimates
from keras_adasgd.optimizers import arguments
from keras_adasgd.optimizers.base import AdaptiveOptimizer, LearningRate, Scaler
from keras_adasgd.optimizers.extras import Extras
from keras_adasgd.optimizers.variables import Variables, View

# If all weights are zero, their size is taken to be this many times the script's rate.
SIZE_PER_RATE = 100.0


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaAdam(AdaptiveOptimizer):
    """Adam that finds its own learning rate. It is the one to choose for neural networks.

    Each weight tensor gets a rate in proportion to its size, and a deeper network gets lower rates.
    A rate rises while the gradients keep moving the tensor away from its start, and falls while
    they move it back. The rates warm up, and decay to 0 towards the end of the run. When `fit`
    repeats its data, each kernel is pulled back towards its start. Otherwise `fit`, `minimize` and
    `apply` take the same steps in runs of the same length. This rule is not in the paper of Köhne,
    Kreis, Schiela and Herzog.

    ```python
    model.compile(optimizer=AdaAdam(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: The script's rate, as a number, a schedule or a function. No step is longer
            than ten times this rate, and all steps shrink as it falls below its highest value. A
            schedule replaces the final decay. Defaults to None, which sets no limit. The attribute
            then holds 0.001, and becomes a limit once a callback changes it.
        beta_1: The decay rate of the gradients' mean, as in Keras's `Adam`. Defaults to None, which
            rises to 0.95, or is at most 0.5 in a run of unknown length.
        beta_2: The decay rate of the squared gradients' mean, as in Keras's `Adam`. Defaults to
            None, which rises to 0.999.
        epsilon: A small number that is added to the denominator, as in Keras's `Adam`. Defaults to
            None, which follows the gradients' root mean square and its peak.
        amsgrad: Whether to use the AMSGrad variant, as in Keras's `Adam`. Defaults to False.
        restraint: Whether to hold the kernels back from overfitting, from the second epoch of a
            `fit` without `steps_per_epoch`. It costs one copy of them. Pass False to reach the
            minimum of the training loss. Defaults to True.
        damping: Whether to shrink the leading direction of each kernel's update, which allows
            longer steps. Defaults to True.
        average_weights: Whether to keep a running average of the weights, at the cost of one copy
            of them. In `fit`, validation, callbacks and the final model see the average. Elsewhere,
            use `averaged_weights`. Defaults to None, which keeps one only if `fit` may end without
            the final decay: under `EarlyStopping`, or in a single epoch of unknown length.
        smoothing_exponent: The exponent η, in [0.5, 1), that sets the default `beta_2`. The k-th
            squared gradient has the weight k^−η in its mean, and at least 0.001. Defaults to 0.8.
        local_phase_start: The share of the run after which the rate falls linearly to 0. With 0 it
            falls from the start, and with 1 it never does. Defaults to 0.6.
        total_steps: The length of the run, in updates. Defaults to None, which takes it from `fit`.
            Outside `fit` the rate then only settles, at 0.3 of its height.
        min_learning_rate: A lower bound on the rate of every tensor. Defaults to None.
        max_learning_rate: An upper bound on the rate of every tensor. Equal bounds fix the rate.
            Defaults to None.
        **kwargs: The options of `keras.optimizers.Optimizer`, such as `clipnorm` and `use_ema`.
            `weight_decay` acts as in `AdamW`, with the script's rate.
    """

    _default_rate = 0.001
    _rotation: Rotation | None = None
    _constants = Constants()
    # `train_step` sets this if TensorFlow will discard the current trace once it makes variables.
    may_skip_trace = False

    def __init__(
        self,
        learning_rate: LearningRate | None = None,
        beta_1: float | None = None,
        beta_2: float | None = None,
        epsilon: float | None = None,
        amsgrad: bool = False,
        *,
        restraint: bool = True,
        damping: bool = True,
        average_weights: bool | None = None,
        smoothing_exponent: float = 0.8,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        **kwargs: Any,
    ) -> None:
        if beta_2 is not None and smoothing_exponent != 0.8:
            raise ValueError(
                "`beta_2` and `smoothing_exponent` both say how long squared gradients are "
                "remembered. Leave one of them out."
            )
        if average_weights is not None:
            average_weights = arguments.flag("average_weights", average_weights)
        if average_weights and kwargs.get("use_ema"):
            raise ValueError(
                "`average_weights` and `use_ema` each keep an average of the weights, and each "
                "puts it in the final model. Leave one of them out."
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
        self.beta_1 = arguments.optional_number("beta_1", beta_1, 1)
        self.beta_2 = arguments.optional_number("beta_2", beta_2, 1)
        self.epsilon = arguments.optional_number("epsilon", epsilon, math.inf)
        self.amsgrad = arguments.flag("amsgrad", amsgrad)
        self._damps = arguments.flag("damping", damping)
        self.extras = Extras(self, average_weights, arguments.flag("restraint", restraint))

    @property
    def estimates(self) -> Estimates:
        """The current estimates and counters, as a named tuple of Python numbers."""
        scalars = self.stored.scalars.read_on_host() if self.built else rule.Scalars()
        norm = scalars.squared_gradient_norm if scalars.age else math.nan
        return Estimates(squared_gradient_norm=norm, **self.shared.estimates())

    @property
    def highest_learning_rates(self) -> dict[str, float]:
        """Each weight's highest rate in the last run, by the weight's path.

        After `fit`, `estimates.learning_rate` is only the end of the final decay. These rates are
        the ones to compare with a rate for Adam. Where weights share a path, the second is listed
        as `path #2`, and so on. The dict is empty before the optimizer is built.
        """
        if not self.built:
            return {}
        highest = self.stored.tensors.highest_rates.numpy()
        rates, seen = {}, collections.Counter[str]()
        for weight, rate in zip(self.stored.weights, highest, strict=True):
            path = getattr(weight, "path", weight.name)
            seen[path] += 1
            rates[path if seen[path] == 1 else f"{path} #{seen[path]}"] = float(rate)
        return rates

    @contextlib.contextmanager
    def averaged_weights(self) -> Iterator[None]:
        """Return a context in which the model holds its averaged weights.

        Use it to evaluate, predict or save in a loop of your own. Afterwards, training goes on from
        the unaveraged weights. `fit` does this by itself.

        ```python
        optimizer = AdaAdam(average_weights=True)
        ...
        with optimizer.averaged_weights():
            model.evaluate(x, y)
        ```
        """
        if not self.extras.wants_average:
            raise ValueError(
                "This optimizer keeps no average. Create it with `average_weights=True`."
            )
        if keras_private.open_scope() or not backend.is_eager(backend.read(self.variables[0])):
            raise ValueError(
                "`averaged_weights` swaps the weights between steps, and cannot be compiled. "
                "Enter it outside the compiled function, and call that function within it."
            )
        with self.extras.average.swapped_in() if self.extras.average else contextlib.nullcontext():
            yield

    # The step. Keras's `apply` unscales, accumulates, clips, decays, constrains and counts.

    @backend.uncompiled
    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> None:
        """Take one step from gradients alone, as Keras's own optimizers do."""
        if not (grads := list(grads)):
            return
        if trainable_variables is None and not self.built:
            raise ValueError("Without `variables`, the optimizer must already be built on them.")
        variables = (
            self.stored.weights if trainable_variables is None else list(trainable_variables)
        )
        grads = arguments.gradients(grads, variables)
        self._prepare(variables)
        may_skip, self.may_skip_trace = self.may_skip_trace, False
        if may_skip and backend.will_retrace(self.variables[-1]):
            return
        averaged = self.extras.average and self.extras.average.taking_in()
        with backend.without_gradients(), averaged or contextlib.nullcontext():
            super().apply(grads, variables)
        self._report_if_eager(backend.read(variables[0]))

    def _backend_apply_gradients(
        self, grads: list[Any], trainable_variables: list[Variable]
    ) -> None:
        grads = backend.sum_over_replicas(list(grads))
        if self._alters_gradients():  # Keep NaN and Inf out of the accumulators and the clipping.
            pairs = zip(grads, trainable_variables, strict=True)
            grads = [vectors.dense(backend.standardize_gradient(g, v), v.shape) for g, v in pairs]
            norm = vectors.squared_norm(grads, self._layout.dtype)
            grads = [where(norm < math.inf, gradient, 0) for gradient in grads]
            self._count((norm := backend.maybe_numpy(norm)) < math.inf, norm == 0)
        super()._backend_apply_gradients(grads, trainable_variables)

    def _backend_update_step(
        self, grads: list[Any], trainable_variables: list[Variable], learning_rate: Any
    ) -> None:
        gradients = {
            self._get_variable_index(variable): backend.standardize_gradient(gradient, variable)
            for gradient, variable in zip(grads, trainable_variables, strict=True)
        }
        rate, usable = backend.maybe_numpy(vectors.scalar(learning_rate, self._layout.dtype)), None
        if self._alters_gradients():
            skipped = self.shared.counts.read().skipped_in_a_row
            usable = skipped < (self.gradient_accumulation_steps or 1)
        anchors, weights = self.extras.anchors, View(self.stored.weights)
        old = self.stored.read()._replace(restraint=anchors.read() if anchors else None)
        state, outcome = update.update(gradients, weights, old, rate, self._config(), usable)
        self.stored.write(state)
        if anchors and state.restraint and old.restraint:
            anchors.write(state.restraint, old.restraint)
        if usable is None:
            self._count(*outcome)

    # On TensorFlow, Keras's own two methods let the replicas meet, which they cannot within the
    # branch of an accumulation. Ours need not, since they have summed their gradients already.

    def _backend_increment_gradient_accumulators(self, grads: Any, acc_grads: Any) -> None:
        for gradient, accumulator in zip(grads, acc_grads, strict=True):
            accumulator.assign_add(gradient)

    def _apply_weight_decay(self, variables: Sequence[Variable]) -> None:
        if self.weight_decay is not None and (anchors := self.extras.anchors):
            anchors.decay(filter(self._use_weight_decay, variables), self)
        if self.weight_decay is None or backend.replica_count() == 1:
            super()._apply_weight_decay(variables)
            return
        for variable in filter(self._use_weight_decay, variables):
            share = self.weight_decay * vectors.scalar(self.learning_rate, variable.dtype)
            variable.assign_sub(share * backend.read(variable))

    def _alters_gradients(self) -> bool:
        options = self.clipnorm, self.clipvalue, self.global_clipnorm
        return any(options) or bool(self.gradient_accumulation_steps)

    def _count(self, finite: Tensor, is_flat: Tensor) -> None:
        old = self.shared.counts.read()
        self.shared.counts.write(
            diagnosis.Counts(
                used=where(finite, old.used + 1, old.used),
                non_finite=where(finite, old.non_finite, old.non_finite + 1),
                skipped_in_a_row=where(finite, 0, old.skipped_in_a_row + 1),
                flat_in_a_row=where(is_flat, old.flat_in_a_row + 1, 0),
            )
        )

    def _config(self) -> Config:
        return Config(
            self._layout,
            self.shared.plan,
            self._bounds,
            None if self._rate_is_given else self._stored_default(),
            *(self.beta_1, self.beta_2, self.epsilon, self.amsgrad, self._damps),
            self._smoothing_exponent,
            self._rotation,
            self._constants,
        )

    def _stored_default(self) -> float:
        return float(np.asarray(self._default_rate, self.variables[1].dtype))

    def step_on_loss(
        self, function: Callable[[], tuple[Tensor, Any]], variables: list[Variable], scaler: Scaler
    ) -> tuple[Tensor, Any]:
        outer = scaler or self
        loss, aux, gradients = keras_private.value_and_gradients(
            function, variables, outer.scale_loss
        )
        if scaler and backend.NAME == "jax":  # There its `apply` assigns within a branch.
            groups = variables, scaler.variables
            weights, state = ([v.value for v in group] for group in groups)
            results = scaler.stateless_apply(state, gradients, weights)
            keras.tree.map_structure(lambda v, value: v.assign(value), groups, results)
        else:
            outer.apply(gradients, variables)
        return loss, aux

    def stateless_apply(
        self, optimizer_variables: Any, grads: Any, trainable_variables: Any
    ) -> Any:
        if not self.built and not len(trainable_variables):  # A model with nothing to train.
            # `LossScaleOptimizer` passes the variables themselves, and expects values back.
            return [], list(map(keras.ops.convert_to_tensor, optimizer_variables))
        given = len(trainable_variables), len(optimizer_variables)
        if not self.built or given != (len(self.stored.weights), len(self.variables)):
            raise ValueError(
                "`stateless_apply` needs a value for each of `optimizer.variables` and for each "
                "variable that it was built on. Call `optimizer.build(variables)` first."
            )
        return backend.stateless_apply(self, optimizer_variables, grads, trainable_variables)

    # The variables.

    def _add_state(self, variables: Sequence[Variable]) -> None:
        self._layout = Layout(variables, size_of_zeros=SIZE_PER_RATE * self._first_step_size)
        self.stored = Variables(self, self.shared, variables, self._config())

    def _add_later_state(self) -> None:
        self.stored.add_second_part()
        self.extras.build()

    def _rearranged(self, saved: list[np.ndarray]) -> list[np.ndarray]:
        return self.extras.rearranged(saved)

    def _own_rule(self) -> tuple[Variables, Config]:
        return self.stored, self._config()

    def forget(self) -> None:
        super().forget()
        self.stored.forget()

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        if not self._rate_is_given and config["learning_rate"] == self._stored_default():
            config["learning_rate"] = None
        of_adam = {name: getattr(self, name) for name in ("beta_1", "beta_2", "epsilon", "amsgrad")}
        own = {"restraint": self.extras.restraint, "damping": self._damps}
        return config | of_adam | own | {"average_weights": self.extras.average_weights}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        return super().from_config(formats.upgraded_config(config), custom_objects)
