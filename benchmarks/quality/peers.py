"""The optimizers that ours are compared with, as Keras optimizers."""

import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import keras
from keras import ops

from benchmarks.data import require_module
from benchmarks.quality import plain_soap
from keras_adasgd.core.sizes import matrix_shape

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


class CosineAdam(_WarmUpCosine, keras.optimizers.Adam):
    """Adam with linear warm-up and cosine decay."""


class CosineSGD(_WarmUpCosine, keras.optimizers.SGD):
    """SGD with momentum 0.9, linear warm-up and cosine decay."""

    def __init__(self, total_steps: int, **kwargs: Any) -> None:
        super().__init__(total_steps, momentum=0.9, **kwargs)


class ScheduleFree(keras.optimizers.ScheduleFreeAdamW):
    """Keras's Schedule-Free AdamW with warm-up, and access to the point it should be judged at."""

    def __init__(self, total_steps: int, **kwargs: Any) -> None:
        super().__init__(warmup_steps=round(SCHEDULE_FREE_WARM_UP_SHARE * total_steps), **kwargs)

    def averaged_weights(self, weights: Sequence[Any], values: Sequence[Any]) -> list[Any]:
        """The average x, from the gradient point y = (1 − β₁) z + β₁ x that the model holds.

        Args:
            weights: The values of the trainable variables, y.
            values: The values of `self.variables`, among which are the iterates z.
        """
        iterates = [
            value
            for variable, value in zip(self.variables, values, strict=True)
            if variable.name.endswith("momentum")
        ]
        return [
            (y - (1 - self.beta_1) * z) / self.beta_1
            for y, z in zip(weights, iterates, strict=True)
        ]


class _Transformation(keras.optimizers.Optimizer):
    """A pair of functions `init` and `update` as in optax, with its state in Keras variables.

    They see each kernel as a matrix and every other weight as a vector. Their update is multiplied
    by the learning rate and by `share`.
    """

    def __init__(self, functions: Any, share: Callable[[Any], Any] = lambda step: 1.0) -> None:
        super().__init__(learning_rate=1.0)
        (self._init, self._update), self._share = functions, share

    def build(self, variables: Sequence[keras.Variable]) -> None:
        super().build(variables)
        leaves, self._layout = jax.tree.flatten(self._init(self._folded(variables)))
        self._leaves = [self.add_variable(leaf.shape, dtype=leaf.dtype.name) for leaf in leaves]
        for variable, leaf in zip(self._leaves, leaves, strict=True):
            variable.assign(leaf.copy())  # A leaf may be a weight itself, which `fit` would free.

    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> None:
        weights = self._trainable_variables
        state = jax.tree.unflatten(self._layout, [leaf.value for leaf in self._leaves])
        updates, state = self._update(self._folded(grads), state, self._folded(weights))
        rate = self.learning_rate * self._share(self.iterations)
        for variable, update in zip(weights, updates, strict=True):
            variable.assign_add(rate * update.reshape(variable.shape))
        for variable, leaf in zip(self._leaves, jax.tree.leaves(state), strict=True):
            variable.assign(leaf)
        self.iterations.assign_add(1)

    def _folded(self, values: Sequence[Any]) -> list[Any]:
        shapes = (matrix_shape(variable) or (-1,) for variable in self._trainable_variables)
        return list(map(ops.reshape, map(ops.convert_to_tensor, values), shapes))


def _optax() -> Any:
    require_module("optax", "optax")
    return importlib.import_module("optax")


def prodigy(total_steps: int) -> keras.Optimizer:
    """`optax.contrib.prodigy` at its defaults, with cosine decay."""
    optax = _optax()
    return _Transformation(optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, total_steps)))


def muon(total_steps: int) -> keras.Optimizer:
    """`optax.contrib.muon`, scaled so that one rate suits both it and the vectors' Adam."""
    functions = _optax().contrib.muon(1.0, consistent_rms=0.2)
    return _Transformation(functions, lambda step: warm_up_cosine(step, total_steps))


def soap(total_steps: int) -> keras.Optimizer:
    functions = plain_soap.init, plain_soap.update
    return _Transformation(functions, lambda step: warm_up_cosine(step, total_steps))
