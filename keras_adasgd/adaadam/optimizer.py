"""Adam that finds its own step size."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.adaadam import accumulation, averaging, migration
from keras_adasgd.adaadam.adam_arguments import AdamArguments
from keras_adasgd.adaadam.damping import Damping
from keras_adasgd.adaadam.moments import Moments
from keras_adasgd.adaadam.rule import Rule
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.common import arguments, counters, keras_private, options, run, vectors
from keras_adasgd.common.batch import Batch
from keras_adasgd.common.optimizer import AdaptiveOptimizer, LearningRate
from keras_adasgd.common.status import Scaler


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaAdam(AdaptiveOptimizer):
    """Adam that finds its own learning rate. It is the one to choose for neural networks.

    Each weight tensor gets a rate in proportion to its size, and a deeper network gets lower rates.
    A rate rises while the gradients keep moving the tensor away from its start, and falls while
    they move it back. The rates warm up, and decay to 0 towards the end of the run. `fit`,
    `minimize` and `apply` take the same steps. This rule is not in the paper of Köhne, Kreis,
    Schiela and Herzog.

    ```python
    model.compile(optimizer=AdaAdam(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: A number is only a guess, which matters only if all weights are zero. They
            are then assumed to grow to 100 times this number. If it is a `LearningRateSchedule`,
            its shape replaces the warm-up and the decay, and its height is a guess. Defaults to
            0.001.
        beta_1: The decay rate of the gradients' mean, as in Keras's `Adam`. Defaults to None, which
            rises to 0.95, or is at most 0.5 in a GAN or a run of unknown length.
        beta_2: The decay rate of the squared gradients' mean, as in Keras's `Adam`. Defaults to
            None, which rises to 0.999.
        epsilon: A small number that is added to the denominator, as in Keras's `Adam`. Defaults to
            None, which is a millionth of the gradients' root mean square.
        amsgrad: Whether to use the AMSGrad variant, as in Keras's `Adam`. Defaults to False.
        damping: Whether to shrink the leading direction of each kernel's update, which allows
            longer steps. False gives plain Adam's direction. Defaults to True.
        average_weights: Whether to keep a running average of the weights, at the cost of one copy
            of them. In `fit`, validation, callbacks and the final model see the average. Elsewhere,
            use `averaged_weights`. Defaults to None, which keeps one only if `fit` may end without
            the final decay: under `EarlyStopping`, or in a single epoch of unknown length.
        smoothing_exponent: The exponent η, in [0.5, 1), that sets the default `beta_2`. The k-th
            squared gradient has the weight k^−η in its mean, and at least 0.001. Defaults to 0.8.
        shrink_factor: This has no effect, because only `AdaSGD` has a line search. Any value but
            the default of 0.5 gives a warning.
        local_phase_start: The share of the run after which the rate falls linearly to 0. With 0 it
            falls from the start, and with 1 it never does. Defaults to 0.6.
        total_steps: The length of the run, in updates. Defaults to None, which takes it from `fit`.
            Outside `fit` there is then no decay, unless `local_phase_start` is 0.
        min_learning_rate: A lower bound on the rate of every tensor. Defaults to None.
        max_learning_rate: An upper bound on the rate of every tensor. Equal bounds fix the rate.
            Defaults to None.
        **kwargs: The options of `keras.optimizers.Optimizer`, such as `clipnorm` and `use_ema`.
            `weight_decay` is decoupled, as in `AdamW`.
    """

    _default_guess = 0.001

    def __init__(
        self,
        learning_rate: LearningRate = 0.001,
        beta_1: float | None = None,
        beta_2: float | None = None,
        epsilon: float | None = None,
        amsgrad: bool = False,
        *,
        damping: bool = True,
        average_weights: bool | None = None,
        smoothing_exponent: float = 0.8,
        shrink_factor: float = 0.5,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        **kwargs: Any,
    ) -> None:
        given = AdamArguments.checked(beta_1, beta_2, epsilon, amsgrad)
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
            shrink_factor=shrink_factor,
            local_phase_start=local_phase_start,
            total_steps=total_steps,
            min_learning_rate=min_learning_rate,
            max_learning_rate=max_learning_rate,
            **kwargs,
        )
        self._given, self._damps = given, arguments.flag("damping", damping)
        self._average_weights, self._builds_average = average_weights, bool(average_weights)
        self._average: averaging.Average | None = None
        if shrink_factor != 0.5:
            warnings.warn(
                f"`shrink_factor` has no effect on {type(self).__name__}, which has no line "
                "search. Leave it out.",
                stacklevel=2,
            )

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
        if keras_private.open_scope() or not backend.is_eager(backend.read(self.learning_rate)):
            raise ValueError(
                "`averaged_weights` swaps the weights between steps, and cannot be compiled. "
                "Enter it outside the compiled function, and call that function within it."
            )
        with self._average.shown() if self._average else contextlib.nullcontext():
            yield

    def _add_state(self, variables: Sequence[Variable]) -> None:
        self._status.build(vectors.wide_dtype(variables))
        self._rule = Rule(self._status, variables, self._given)
        self._moments = self._make_moments(variables)
        backend.end_checkpoint_positions(self)  # Earlier formats have other variables from here.

    def _make_moments(self, variables: Sequence[Variable]) -> Moments:
        return Moments(self, variables)

    def _add_later_state(self, variables: Sequence[Variable]) -> None:
        earlier = len(self.variables)
        self._rule.add_vectors(self)
        self._damping = Damping(self, variables, is_on=self._damps)
        self._moments.add_later_state(self)
        if self._given.amsgrad:
            self._moments.add_maxima(self)
        backend.add_to_checkpoint(self, "later_state", self.variables[earlier:])
        self._status.forget, self._before_average = self._forget, len(self.variables)
        if self._builds_average:
            self._add_average()

    def _add_average(self) -> None:
        self._builds_average = True
        if self.built and self._average is None:
            with backend.distribution_scope(self):
                self._average = averaging.Average(self._status, self._moments.weights)

    def _forget(self) -> None:
        for part in (self._rule, self._damping, self._moments):
            part.forget()

    def _migrated(self, saved: list[np.ndarray], first: int, later: int) -> list[np.ndarray]:
        """The average's variables come last. Both the file and this optimizer may lack them."""
        end, weights = self._before_average, self._moments.weights
        shapes, found = [tuple(v.shape) for v in self.variables[:end]], [v.shape for v in saved]
        if found == shapes + averaging.shapes_for(weights):
            if self._average_weights is False:
                return saved[:end]
            self._add_average()
            return saved
        zeros = [np.zeros(v.shape, v.dtype) for v in self.variables[later:]]
        if found != shapes:
            fresh = zeros[: end - later]
            saved = migration.migrated(saved, fresh, first, len(weights), later - first)
        return saved + zeros[end - later :]

    def get_config(self) -> dict[str, Any]:
        own = {"damping": self._damps, "average_weights": self._average_weights}
        return super().get_config() | dataclasses.asdict(self._given) | own

    def _estimated(self) -> dict[str, float]:
        return {"squared_gradient_norm": self._rule.record.read_on_host().squared_gradient_norm}

    def _step(self, batch: Batch, scaler: Scaler) -> dict[str, Tensor]:
        status = self._status
        norms = backend.computed_once(vectors.squared_norms(batch.gradients, batch.dtype))
        inputs = status.inputs(batch, backend.total(norms))
        on_device = (None if value is None else backend.placed(value, norms) for value in inputs)
        before = status.screen(on_device, scaler, has_momentum=True)
        usable = before.verdict.usable
        batch.commit_rewrites(usable)

        group = accumulation.group(self, batch, before)
        gradients, norms = self._clipped(batch, group.gradients, norms)
        seen = self._rule.observation(gradients, norms)
        update, rates = self._rule.advance(seen, backend.total(norms), before, group.ready)
        stepped = update.stepped
        gradients, shrinks = self._damping.damped(gradients, norms, seen.radial_slopes, stepped)

        for variable, decay in zip(
            batch.variables, options.decays(self, batch.variables), strict=True
        ):
            if decay:
                weight = backend.read(variable)
                variable.assign(vectors.moved(weight, weight, decay * rates.taken))
        # A bad gradient becomes zeros. They have no weight in the moments, and change nothing.
        screened = functools.partial(
            vectors.mapped, lambda g: where(stepped, vectors.widened(g), 0)
        )
        self._moments.step({slot: screened(g) for slot, g in gradients.items()}, shrinks, update)
        for variable in batch.variables:
            if variable.constraint is not None:
                weight = backend.read(variable)
                variable.assign(where(stepped, variable.constraint(weight), weight))

        batch.commit_effects(usable)
        next_rate = status.publish(before, rates.written, stepped, rates.next_own)
        counts = counters.advance(before.counts, before.verdict, usable, rates.crawling)
        if self._average is not None:
            self._average.take_in(before, stepped, counts.used)
        progress = run.advance(group.progress, stepped, before.restart, before.local)
        status.finish(before, progress, counts, scaler)
        return {"learning_rate": next_rate, "rejection_rate": backend.zeros_like(next_rate)}

    def _clipped(
        self, batch: Batch, gradients: vectors.Vector, norms: Tensor
    ) -> tuple[dict[int, vectors.Part], Tensor]:
        """Clip the gradients, and return them by slot with a squared norm for every slot.

        `norms` are those of `batch.gradients`, and are reused if the gradients are the same.
        """
        if gradients is not batch.gradients:
            norms = vectors.squared_norms(gradients, batch.dtype)
        if (clipped := options.clipped(self, gradients, backend.total(norms))) is not gradients:
            norms = vectors.squared_norms(clipped, batch.dtype)
        slots = keras_private.slot_indices(self, batch.variables)
        if slots != (every := list(range(len(self._moments.weights)))):
            given = dict(zip(slots, backend.unstack(norms), strict=True))
            norms = backend.stack([given.get(slot, backend.zeros_like(norms[0])) for slot in every])
        return dict(zip(slots, clipped, strict=True)), norms


def average_of(optimizer: AdaAdam) -> averaging.Average | None:
    return optimizer._average


def start_averaging(optimizer: AdaAdam, *, by_default: bool) -> bool:
    """Start averaging if the user, or else the default, asks for it. Return whether it is on."""
    wanted = by_default if optimizer._average_weights is None else optimizer._average_weights
    if wanted:
        optimizer._add_average()
    return wanted
