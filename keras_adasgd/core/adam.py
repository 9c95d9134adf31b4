"""Adam's direction, with the weights and the ε that the rule chooses for it."""

import math

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors, where
from keras_adasgd.core.config import Config
from keras_adasgd.core.gains import Tensors
from keras_adasgd.core.moments import Blend, Moments
from keras_adasgd.core.schedule import Clock

# The lowest weight of a new gradient in v. It is Adam's 1 − β₂.
LEAST_SECOND_WEIGHT = 0.001
# ε is a share of the gradients' root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-6
# Below this, a gradient's square is 0 in float32.
LEAST_EPSILON = 1e-18


def init(slot: int, config: Config) -> Moments:
    shape, dtype = config.layout.shapes[slot], config.layout.wide_dtypes[slot]
    zeros = np.broadcast_to(np.zeros((), dtype), shape)  # It takes no memory.
    return Moments(zeros, zeros, zeros if config.amsgrad else None)


def averaged(
    moments: Moments, gradient: vectors.Part, second_weight: Tensor, blend: Blend
) -> tuple[Tensor, Moments]:
    """Take a gradient into m and v. Also return the momentum for the step.

    That is the quasi-hyperbolic one of Ma and Yarats (2019), which answers sooner than m alone.
    """
    mean = vectors.blended(moments.mean, gradient, blend.first_weight, overwrite=True)
    square = vectors.blended_square(moments.square, gradient, second_weight, overwrite=True)
    momentum = mean if blend.newest is None else vectors.blended(mean, gradient, blend.newest)
    return momentum, moments._replace(mean=mean, square=square)


def direction(
    moments: Moments, gradient: vectors.Part, epsilon: Tensor, blend: Blend
) -> tuple[Tensor, Moments]:
    """m / (√v + ε), where AMSGrad takes the highest that v has been."""
    momentum, moments = averaged(moments, gradient, blend.second_weight, blend)
    if (highest := moments.highest) is None:
        return vectors.over_root(momentum, moments.square, epsilon), moments
    correction = backend.cast(blend.bias_correction, highest.dtype)
    new = backend.maximum(where(blend.forgets, 0, highest), correction * moments.square)
    moments = moments._replace(highest=where(blend.stepped, new, highest))
    return vectors.over_root(momentum, new / correction, epsilon), moments


def moment_weights(clock: Clock, config: Config) -> tuple[Tensor, Tensor]:
    """The new gradient's weights in m and in v. The first has all, so there is no bias."""
    constants, beta_1, beta_2 = config.constants, config.beta_1, config.beta_2
    if beta_1 is None:
        first = backend.maximum(clock.count**-0.5, constants.least_first_weight)
        first = where(clock.length > 0, first, backend.maximum(first, 1 - constants.caution))
    else:
        first = where(clock.count > 1, (1 - beta_1) / bias_correction(beta_1, clock.count), 1)
    if beta_2 is None:
        return first, backend.maximum(clock.age**-config.smoothing_exponent, LEAST_SECOND_WEIGHT)
    return first, where(clock.age > 1, (1 - beta_2) / bias_correction(beta_2, clock.age), 1)


def epsilons(tensors: Tensors, highest: Tensor, clock: Clock, config: Config) -> Tensor:
    """Each tensor's ε, in its own units. A given ε acts on v without its bias correction.

    At a loss of 0 the gradient vanishes, and v follows it. ε does not, or the steps would stay long
    until one wrecks the model. `highest` is the peak of the smoothed squared gradient norm.
    """
    if config.epsilon is not None:
        correction = bias_correction(config.beta_2, clock.age)
        epsilon = max(config.epsilon, LEAST_EPSILON) / backend.sqrt(correction)
        return backend.zeros_like(tensors.sizes) + epsilon
    units = backend.sqrt(tensors.mean_squares) * tensors.sizes
    scale = backend.total(config.layout.mean_weights * units)
    recent = backend.total(config.layout.entries * tensors.mean_squares)
    at_peak = backend.sqrt(where(recent > 0, tensors.mean_squares / recent, 0) * highest)
    least = backend.maximum(config.constants.vanished * at_peak, LEAST_EPSILON)
    return backend.maximum(RELATIVE_EPSILON * scale / tensors.sizes, least)


def bias_correction(beta: float | None, count: Tensor) -> Tensor:
    """1 − βᵏ, which a plain subtraction would round away for a β near 1. None is Adam's β₂."""
    beta = 1 - LEAST_SECOND_WEIGHT if beta is None else beta
    return -backend.expm1(count * math.log(max(beta, 1e-30)))
