"""The options of Keras's base optimizer, whose `apply` cannot take a step back."""

from collections.abc import Sequence

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors

# Keras would halve the scale down to 0, from which it never grows again.
LOWEST_LOSS_SCALE = 2.0**-64


def decays(optimizer: keras.Optimizer, variables: Sequence[Variable]) -> list[float]:
    """Each variable's `weight_decay`, or 0."""
    decay = optimizer.weight_decay
    return [
        decay if decay and keras_private.uses_weight_decay(optimizer, v) else 0 for v in variables
    ]


def clipped(
    optimizer: keras.Optimizer, gradients: vectors.Vector, squared_norm: Tensor
) -> vectors.Vector:
    """Apply `clipnorm`, `global_clipnorm` or `clipvalue`. Without any, return the same list."""
    dtype = vectors.dtype_of(squared_norm)

    def shortened(part: vectors.Part, squared: Tensor, limit: float) -> vectors.Part:
        return vectors.scaled(part, limit / backend.maximum(backend.sqrt(squared), limit))

    if limit := optimizer.clipnorm:
        parts = [shortened(part, vectors.squared_norm([part], dtype), limit) for part in gradients]
    elif limit := optimizer.global_clipnorm:
        parts = [shortened(part, squared_norm, limit) for part in gradients]
    elif limit := optimizer.clipvalue:
        parts = [
            vectors.mapped(lambda g: backend.minimum(backend.maximum(g, -limit), limit), part)
            for part in gradients
        ]
    else:
        return gradients
    return parts


def average_weights(optimizer: keras.Optimizer, iterations: Tensor) -> Tensor | None:
    """Update the averages of `use_ema`. Returns whether they overwrote the weights, if they can."""
    if not optimizer.use_ema:
        return None
    pairs = keras_private.moving_averages(optimizer)
    momentum = optimizer.ema_momentum
    for variable, average in pairs:
        weight = backend.read(variable)
        smoothed = momentum * backend.read(average) + (1 - momentum) * weight
        average.assign(backend.where(iterations == 0, weight, smoothed))
    if not optimizer.ema_overwrite_frequency:
        return None
    due = (iterations + 1) % optimizer.ema_overwrite_frequency == 0
    for variable, average in pairs:
        variable.assign(backend.where(due, backend.read(average), backend.read(variable)))
    return due


def adjust_loss_scale(
    wrapper: keras.optimizers.LossScaleOptimizer, *, overflow: Tensor, finite: Tensor
) -> None:
    """Keras's dynamic loss scale, except that a batch whose loss is NaN leaves it alone."""
    scale_variable, counter_variable = keras_private.loss_scale_state(wrapper)
    scale, counter = backend.snapshot(scale_variable), backend.snapshot(counter_variable)
    overflow, finite = (backend.on_device(flag, scale) for flag in (overflow, finite))
    grow = finite & (counter == wrapper.dynamic_growth_steps - 1)
    halved = backend.maximum(scale / 2, LOWEST_LOSS_SCALE)
    scale_variable.assign(backend.where(overflow, halved, backend.where(grow, 2 * scale, scale)))
    counter = backend.where(finite, counter + 1, counter)
    counter_variable.assign(backend.where(overflow | grow, 0, counter))
