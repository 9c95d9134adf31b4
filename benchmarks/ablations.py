"""AdaAdam with a part left out."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_adasgd.backend import Tensor
from keras_adasgd.descents.adam import Adam
from keras_adasgd.optimizers.base import AdaptiveOptimizer
from keras_adasgd.rules.adaadam import step_size
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.step.drivers.adaadam import AdaAdamDriver
from keras_adasgd.step.drivers.base import Step


class GradientsOnly(keras.optimizers.Optimizer):
    """Hands `fit`'s gradients to `apply`, as a user's own training step does."""

    def __init__(self, inner: keras.Optimizer) -> None:
        super().__init__(learning_rate=1.0)
        self.inner = inner

    def build(self, variables: Sequence[keras.Variable]) -> None:
        self.inner.build(variables)
        super().build(variables)

    @property
    def variables(self) -> list[keras.Variable]:
        return [*super().variables, *self.inner.variables]

    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> None:
        self.inner.apply(grads, trainable_variables)


def guard_alone(total_steps: int) -> keras.Optimizer:
    """With nothing measured, and no trial. Moments and schedule are AdaAdam's."""

    class Driver(AdaAdamDriver):
        def _peak(self, step: Step, state: State) -> Tensor:
            return step_size.WANDER * step_size.unit(state, step.length)

    optimizer = AdaptiveOptimizer(
        lambda settings: Adam(settings.smoothing_exponent),
        Driver,
        learning_rate=1e-3,
        smoothing_exponent=0.8,
        shrink_factor=0.5,
        local_phase_start=0.6,
        total_steps=total_steps,
        min_learning_rate=None,
        max_learning_rate=None,
    )
    return GradientsOnly(optimizer)
