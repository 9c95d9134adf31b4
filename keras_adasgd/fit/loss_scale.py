"""Lets our public methods through the wrapper that `compile` adds under mixed_float16."""

import functools
from typing import Any

import keras

from keras_adasgd.optimizers.base import minimize, ours


def install() -> None:
    """Add them as properties that exist only if the wrapper holds one of our optimizers."""
    wrapper_class = keras.optimizers.LossScaleOptimizer
    wrapper_class.minimize = property(lambda self: functools.partial(minimize, _checked(self)))
    for name in ("estimates", "highest_learning_rates", "averaged_weights"):
        setattr(wrapper_class, name, property(functools.partial(_of_inner, name)))


def _of_inner(name: str, wrapper: keras.optimizers.LossScaleOptimizer) -> Any:
    return getattr(_checked(wrapper).inner_optimizer, name)


def _checked(wrapper: keras.optimizers.LossScaleOptimizer) -> Any:
    if ours(wrapper) is None:
        raise AttributeError("Only the optimizers of keras_adasgd have this attribute.")
    return wrapper
