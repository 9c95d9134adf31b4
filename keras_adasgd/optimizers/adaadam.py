"""Adam that finds its own step size."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors, where
from keras_adasgd.core import restraint, soap, update
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.moments import Blend
from keras_adasgd.core.sizes import Layout
from keras_adasgd.monitor import diagnosis
from keras_adasgd.monitor.estimates import Estimates
from keras_adasgd.optimizers import anchors, arguments, averaging
from keras_adasgd.optimizers.base import AdaptiveOptimizer, LearningRate, Scaler
from keras_adasgd.optimizers.variables import Variables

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
    _may_skip_trace = False
    _longest_side = 0
    _rotation: soap.Settings | None = None
    _constants = Constants()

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
        self._restrains, self._builds_anchors = arguments.flag("restraint", restraint), False
        self._damps = arguments.flag("damping", damping)
        self._average_weights, self._builds_average = average_weights, bool(average_weights)
        self._average: averaging.Average | None = None

    @property
    def estimates(self) -> Estimates:
        """The current estimates and counters, as a named tuple of Python numbers."""
        scalars = self._state.scalars.read_on_host() if self.built else update.Scalars()
        norm = scalars.squared_gradient_norm if scalars.age else math.nan
        return Estimates(squared_gradient_norm=norm, **self._shared_estimates())

    @property
    def highest_learning_rates(self) -> dict[str, float]:
        """Each weight's highest rate in the last run, by the weight's path.

        After `fit`, `estimates.learning_rate` is only the end of the final decay. These rates are
        the ones to compare with a rate for Adam. Where weights share a path, the second is listed
        as `path #2`, and so on. The dict is empty before the optimizer is built.
        """
        if not self.built:
            return {}
        highest, rates, seen = self._state.highest_rates.numpy(), {}, collections.Counter[str]()
        for weight, rate in zip(self._state.weights, highest, strict=True):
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
        if not self._builds_average:
            raise ValueError(
                "This optimizer keeps no average. Create it with `average_weights=True`."
            )
        if keras_private.open_scope() or not backend.is_eager(backend.read(self.variables[0])):
            raise ValueError(
                "`averaged_weights` swaps the weights between steps, and cannot be compiled. "
                "Enter it outside the compiled function, and call that function within it."
            )
        with self._average.shown() if self._average else contextlib.nullcontext():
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
            self._state.weights if trainable_variables is None else list(trainable_variables)
        )
        grads = _checked(grads, variables)
        self._prepare(variables)
        may_skip, self._may_skip_trace = self._may_skip_trace, False
        if may_skip and backend.voids_trace(self.variables[-1]):
            return
        averaged = self._average.taking_in() if self._average else contextlib.nullcontext()
        with backend.without_gradients(), averaged:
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
            self._count(backend.small(norm) < math.inf, backend.small(norm) == 0)
        super()._backend_apply_gradients(grads, trainable_variables)

    def _backend_update_step(
        self, grads: list[Any], trainable_variables: list[Variable], learning_rate: Any
    ) -> None:
        gradients = {
            self._get_variable_index(variable): backend.standardize_gradient(gradient, variable)
            for gradient, variable in zip(grads, trainable_variables, strict=True)
        }
        weights, usable = list(map(backend.read, self._state.weights)), None
        if self._alters_gradients():
            usable = self._counts.read().skipped_in_a_row < (self.gradient_accumulation_steps or 1)
        rate = backend.small(vectors.scalar(learning_rate, self._layout.dtype))
        old = self._state.read()
        steps, blend, state = update.plan(gradients, weights, old, rate, self._config(), usable)
        self._state.write(state, old)
        del gradients, weights, old
        self._descend(steps, blend)
        if usable is None:
            self._count(blend.stepped, blend.is_flat)

    def _descend(self, steps: dict[int, update.Step], blend: Blend) -> None:
        """Move the weights one by one, with a kernel that works in place where one fits."""
        # A scope would not see a change that is made in place.
        kernel = None if self.amsgrad or keras_private.open_scope() else backend.adam_kernel()
        fused, rotated = [], None
        for slot in list(steps):
            step, weight = steps.pop(slot), self._state.weights[slot]
            mean, square, _, sides = self._state.moments[slot]
            if kernel and not sides and vectors.dtype_of(weight) == self._layout.dtype:
                # All rows of a table move, so the kernel is faster even for a sparse gradient.
                dense = vectors.dense(step.gradient, weight.shape)
                pulled = step.pull and functools.partial(restraint.pulled, pull=step.pull)
                fused.append(backend.AdamOperands(weight, mean, square, dense, *step[1:4], pulled))
            else:
                earlier: list[Tensor] = []
                if sides and rotated is not None:  # Or the temporaries of all would exist at once.
                    gradient, earlier = vectors.dense(step.gradient, weight.shape), [rotated]
                    step = step._replace(gradient=backend.after(rotated, gradient))
                with backend.following(earlier):  # Scaling the moments needs no gradient.
                    old = self._state.read_moments(slot)
                value, new = update.descend(backend.read(weight), old, step, blend)
                rotated = value if sides else rotated
                self._state.write_moments(slot, new, old)
                weight.assign(value)
        if kernel and fused:
            kernel(fused, blend.first_weight, blend.second_weight, blend.newest_share)

    # On TensorFlow, Keras's own two methods let the replicas meet, which they cannot within the
    # branch of an accumulation. Ours need not, since they have summed their gradients already.

    def _backend_increment_gradient_accumulators(self, grads: Any, acc_grads: Any) -> None:
        for gradient, accumulator in zip(grads, acc_grads, strict=True):
            accumulator.assign_add(gradient)

    def _apply_weight_decay(self, variables: Sequence[Variable]) -> None:
        if self.weight_decay is not None and (own := self._anchors):
            decayed = set(map(id, filter(self._use_weight_decay, variables)))
            for index, kernel in enumerate(self._kernels()):
                if id(kernel) in decayed:
                    rate = vectors.scalar(self.learning_rate, vectors.dtype_of(kernel))
                    own.decay(index, self.weight_decay * rate)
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
        old = self._counts.read()
        self._counts.write(
            diagnosis.Counts(
                used=where(finite, old.used + 1, old.used),
                non_finite=where(finite, old.non_finite, old.non_finite + 1),
                skipped_in_a_row=where(finite, 0, old.skipped_in_a_row + 1),
                flat_in_a_row=where(is_flat, old.flat_in_a_row + 1, 0),
            )
        )

    def _config(self) -> update.Config:
        return update.Config(
            self._layout,
            self._plan,
            self._bounds,
            None if self._rate_is_given else self._stored_default(),
            *(self.beta_1, self.beta_2, self.epsilon, self.amsgrad),
            self._smoothing_exponent,
            self._rotation,
            self._constants,
        )

    def _stored_default(self) -> float:
        return float(np.asarray(self._default_rate, self.variables[1].dtype))

    def _minimize(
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
        if backend.NAME != "tensorflow":
            return super().stateless_apply(optimizer_variables, grads, trainable_variables)
        # Keras refuses this on TensorFlow, so we swap the values into the variables for one step.
        groups = self._state.weights if self.built else [], self.variables
        if (len(trainable_variables), len(optimizer_variables)) != tuple(map(len, groups)):
            raise ValueError(
                "`stateless_apply` needs a value for each of `optimizer.variables` and for each "
                "variable that it was built on. Call `optimizer.build(variables)` first."
            )
        with backend.swapped(
            [*groups[0], *groups[1]], [*trainable_variables, *optimizer_variables]
        ):
            self.apply(grads)
            return tuple([backend.snapshot(v) for v in group] for group in groups)

    # The variables.

    def _add_state(self, variables: Sequence[Variable]) -> None:
        self._layout = Layout(variables, size_of_zeros=SIZE_PER_RATE * self._first_step_size)
        self._state = Variables(self, variables, self._longest_side)

    def _add_later_state(self, variables: Sequence[Variable]) -> None:
        self._state.add_second_part(self, self._layout, damps=self._damps, amsgrad=self.amsgrad)
        self._keep_average(by_default=self._builds_average)
        if self._builds_anchors:
            self._keep_anchors()

    def _keep_average(self, *, by_default: bool) -> bool:
        """Start averaging if the user, or else the default, asks for it. Say whether it is on."""
        wanted = by_default if self._average_weights is None else self._average_weights
        self._builds_average |= wanted
        if wanted and self.built and self._average is None:
            with backend.distribution_scope(self.variables[0]):
                self._average = averaging.Average(self, self._state.weights)
        return wanted

    def _keep_anchors(self) -> None:
        self._builds_anchors = self._restrains
        if self._restrains and self.built and self._kernels() and not self._anchors:
            with backend.distribution_scope(self.variables[0]):
                self._state.anchors = anchors.Anchors(self, self._kernels())

    def _kernels(self) -> list[Variable]:
        return [self._state.weights[slot] for slot in self._layout.kernels]

    @property
    def _anchors(self) -> anchors.Anchors | None:
        return self._state.anchors if self.built else None

    def _forget(self) -> None:
        super()._forget()
        self._state.forget()

    def _rearranged(self, saved: list[np.ndarray]) -> list[np.ndarray]:
        """The average and the anchors come last, in either order. Either side may lack each."""
        end, of_average = len(self._state), averaging.shapes_for(self._state.weights)
        saved, kept = anchors.taken_out(saved, (end, end + len(of_average)), self._kernels())
        shapes = [tuple(variable.shape) for variable in self.variables[:end]]
        if [value.shape for value in saved] not in (shapes, shapes + of_average):
            saved = self._state.from_earlier_format(saved, len(of_average))
        if [value.shape for value in saved] == shapes + of_average:
            saved = saved if self._keep_average(by_default=True) else saved[:end]
        elif self._average:
            saved = saved + [np.zeros(shape) for shape in of_average]
        if kept:
            self._keep_anchors()
        if own := self._anchors:
            kept = kept or [np.zeros(variable.shape) for variable in own.variables]
            return saved[: own.position] + kept + saved[own.position :]
        return saved

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        if not self._rate_is_given and config["learning_rate"] == self._stored_default():
            config["learning_rate"] = None
        of_adam = {name: getattr(self, name) for name in ("beta_1", "beta_2", "epsilon", "amsgrad")}
        own = {"restraint": self._restrains, "damping": self._damps}
        return config | of_adam | own | {"average_weights": self._average_weights}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config)
        # Formats 1 to 3 have this key, and in them a number as `learning_rate` was only a guess.
        if config.pop("shrink_factor", None) and not isinstance(config["learning_rate"], dict):
            config["learning_rate"] = None
        return super().from_config(config, custom_objects)


def _checked(gradients: Sequence[Any], variables: Sequence[Variable]) -> list[Any]:
    """Return the gradients as tensors. Broadcasting would hide a list that is out of order."""
    different = set(map(id, variables))
    if not len(gradients) == len(variables) == len(different):
        raise ValueError(
            f"There must be one gradient for each variable, and no variable twice, but there are "
            f"{len(gradients)} gradients for {len(different)} different variables."
        )
    tensors = []
    for given, variable in zip(gradients, variables, strict=True):
        tensors.append(tensor := None if given is None else backend.as_gradient(given, variable))
        if tensor is not None and not backend.fits(tensor, variable):
            raise ValueError(
                f"The gradient for {getattr(variable, 'path', variable.name)} has the shape "
                f"{tuple(tensor.shape)}, not {tuple(variable.shape)}. Pass the gradients in the "
                "order of their variables."
            )
    return tensors
