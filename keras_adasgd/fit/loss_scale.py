"""Lets our public methods through the wrapper that `compile` adds under mixed_float16."""

import functools
from typing import Any

import keras

from keras_adasgd.optimizers.base import minimize, ours


def install() -> None:
    """Add them as properties that exist only if the wrapper holds one of our optimizers."""
    wrapper_class = keras.optimizers.LossScaleOptimizer
    wrapper_class.minimize = property(lambda self: functools.partial(minimize, _checked(self)))
    wrapper_class.estimates = property(lambda self: _checked(self).inner_optimizer.estimates)
    wrapper_class.averaged_weights = property(
        lambda self: _checked(self).inner_optimizer.averaged_weights
    )


def _checked(wrapper: keras.optimizers.LossScaleOptimizer) -> Any:
    if ours(wrapper) is None:
        raise AttributeError("Only the optimizers of keras_adasgd have this attribute.")
    return wrapper
