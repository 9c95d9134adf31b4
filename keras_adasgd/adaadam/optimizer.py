"""Adam that finds its own step size."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.adaadam import accumulation, migration
from keras_adasgd.adaadam.adam_arguments import AdamArguments
from keras_adasgd.adaadam.damping import Damping
from keras_adasgd.adaadam.moments import Moments
from keras_adasgd.adaadam.rule import Rule
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.common import counters, keras_private, options, run, vectors
from keras_adasgd.common.batch import Batch
from keras_adasgd.common.optimizer import AdaptiveOptimizer, LearningRate
from keras_adasgd.common.status import Scaler


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaAdam(AdaptiveOptimizer):
    """Adam that finds its own step size. The one to choose for neural networks.

    Each weight tensor steps by a share of its own size, and a deeper network by a smaller share.
    That share rises while the gradients point on along the way that the weights have come, and
    falls while they point back. The steps warm up, and decay to 0 towards the end of the run.
    `fit`, `minimize` and `apply` take the same steps. This rule is not in the paper of Köhne,
    Kreis, Schiela and Herzog.

    ```python
    model.compile(optimizer=AdaAdam(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: A number is only a guess. It matters only where all weights are zero, which
            then count as 100 times it in size. The shape of a `LearningRateSchedule` replaces the
            warm-up and the decay, and its height is a guess too. Defaults to 0.001.
        beta_1: As in Keras's `Adam`, like the next two. Defaults to None, which rises to 0.95.
        beta_2: Defaults to None, which rises to 0.999.
        epsilon: Defaults to None, a millionth of the gradients' root mean square.
        amsgrad: Divide by the highest that the mean square has been. Defaults to False.
        smoothing_exponent: The k-th squared gradient has the weight k^−η in its mean, and at least
            0.001. This is η, in [0.5, 1). Defaults to 0.8.
        shrink_factor: It belongs to `AdaSGD`'s line search. Any value but the default of 0.5 has
            no effect here, and a warning says so.
        local_phase_start: The share of the run after which the step size falls linearly to 0.
            0 means from the start, and 1 means never. Defaults to 0.6.
        total_steps: The length of the run, in updates. Defaults to None, which takes it from `fit`.
            Outside `fit` there is then no local phase, unless `local_phase_start` is 0.
        min_learning_rate: A lower bound on the step size of every tensor. Defaults to None.
        max_learning_rate: An upper bound on the step size of every tensor. Defaults to None.
        **kwargs: The options of `keras.optimizers.Optimizer`. `weight_decay` is decoupled,
            as in `AdamW`.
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
        self._given = given
        if shrink_factor != 0.5:
            warnings.warn(
                f"`shrink_factor` has no effect on {type(self).__name__}, which has no line "
                "search. Leave it out.",
                stacklevel=2,
            )

    def _add_state(self, variables: Sequence[Variable]) -> None:
        self._status.build(vectors.wide_dtype(variables))
        self._rule = Rule(self._status, variables, self._given)
        self._moments = self._make_moments(variables)
        backend.end_checkpoint_positions(self)  # Earlier formats go on with other variables.

    def _make_moments(self, variables: Sequence[Variable]) -> Moments:
        return Moments(self, variables)

    def _add_later_state(self, variables: Sequence[Variable]) -> None:
        earlier = len(self.variables)
        self._rule.add_vectors(self)
        chosen = [not self._moments.whitens_inputs(slot) for slot in range(len(variables))]
        self._damping = Damping(self, variables, chosen)
        self._moments.add_later_state(self)
        if self._given.amsgrad:
            self._moments.add_maxima(self)
        backend.add_to_checkpoint(self, "later_state", self.variables[earlier:])
        self._status.forget = self._forget

    def _forget(self) -> None:
        for part in (self._rule, self._damping, self._moments):
            part.forget()

    def _migrated(self, saved: list[np.ndarray], first: int, later: int) -> list[np.ndarray]:
        fresh = [np.zeros(v.shape, v.dtype) for v in self.variables[later:]]
        return migration.migrated(saved, fresh, first, len(self._moments.weights), later - first)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | dataclasses.asdict(self._given)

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
        update, rates = self._rule.advance(gradients, norms, before, group.ready)
        stepped = update.stepped
        gradients = self._damping.damped(gradients, norms, stepped)

        for variable, decay in zip(
            batch.variables, options.decays(self, batch.variables), strict=True
        ):
            if decay:
                weight = backend.read(variable)
                variable.assign(vectors.moved(weight, weight, decay * rates.taken))
        # Zeros in place of a bad gradient, with no weight in the moments, change nothing.
        screened = functools.partial(
            vectors.mapped, lambda g: where(stepped, vectors.widened(g), 0)
        )
        self._moments.step({slot: screened(g) for slot, g in gradients.items()}, update)
        for variable in batch.variables:
            if variable.constraint is not None:
                weight = backend.read(variable)
                variable.assign(where(stepped, variable.constraint(weight), weight))

        batch.commit_effects(usable)
        next_rate = status.publish(before, rates.written, stepped, rates.next_own)
        counts = counters.advance(before.counts, before.verdict, usable, rates.crawling)
        progress = run.advance(group.progress, stepped, before.restart, before.local)
        status.finish(before, progress, counts, scaler)
        return {"learning_rate": next_rate, "rejection_rate": backend.zeros_like(next_rate)}

    def _clipped(
        self, batch: Batch, gradients: vectors.Vector, norms: Tensor
    ) -> tuple[dict[int, vectors.Part], Tensor]:
        """The gradients by slot, and a squared norm for every slot. `norms` are the batch's own."""
        if gradients is not batch.gradients:
            norms = vectors.squared_norms(gradients, batch.dtype)
        if (clipped := options.clipped(self, gradients, backend.total(norms))) is not gradients:
            norms = vectors.squared_norms(clipped, batch.dtype)
        slots = keras_private.slot_indices(self, batch.variables)
        if slots != (every := list(range(len(self._moments.weights)))):
            given = dict(zip(slots, backend.unstack(norms), strict=True))
            norms = backend.stack([given.get(slot, backend.zeros_like(norms[0])) for slot in every])
        return dict(zip(slots, clipped, strict=True)), norms
