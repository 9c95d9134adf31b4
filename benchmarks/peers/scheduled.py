"""Keras's own optimizers, with a warm-up and a decay."""

import math
from typing import Any

import keras
from keras import ops

WARM_UP_SHARE = 0.1
# Shorter, because Keras's Schedule-Free gives the warm-up's iterates full weight in its average.
SCHEDULE_FREE_WARM_UP_SHARE = 0.05


def warm_up_cosine(iteration: Any, total_steps: int) -> Any:
    """The share of the peak rate at an iteration counted from 0."""
    warm_up = max(1, round(WARM_UP_SHARE * total_steps))
    step = ops.cast(iteration, "float32")
    decay = (1 + ops.cos(math.pi * (step - warm_up) / max(1, total_steps - warm_up))) / 2
    return ops.where(step < warm_up, (step + 1) / warm_up, decay)


class _WarmUpCosine(keras.optimizers.Optimizer):
    """Schedules the rate and leaves its peak a variable.

    A Keras schedule would make the peak a constant, and every rate of a grid a new compilation.
    """

    def __init__(self, total_steps: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.total_steps = total_steps

    def update_step(self, gradient: Any, variable: keras.Variable, learning_rate: Any) -> None:
        share = warm_up_cosine(self.iterations, self.total_steps)
        super().update_step(gradient, variable, learning_rate * share)


class Adam(_WarmUpCosine, keras.optimizers.Adam):
    """Adam with linear warm-up and cosine decay."""


class SGD(_WarmUpCosine, keras.optimizers.SGD):
    """SGD with linear warm-up and cosine decay."""


class ScheduleFree(keras.optimizers.ScheduleFreeAdamW):
    """Keras's Schedule-Free AdamW with a warm-up. `fit` leaves the model at its average."""

    def __init__(self, total_steps: int, **kwargs: Any) -> None:
        super().__init__(warmup_steps=round(SCHEDULE_FREE_WARM_UP_SHARE * total_steps), **kwargs)

    def finalize_variable_values(self, var_list: list[keras.Variable]) -> None:
        """Go to the average x from the point y = (1 − β₁) z + β₁ x, where gradients are taken."""
        iterates = (variable for variable in self.variables if variable.name.endswith("momentum"))
        for y, z in zip(var_list, iterates, strict=True):
            y.assign((y - (1 - self.beta_1) * z) / self.beta_1)
