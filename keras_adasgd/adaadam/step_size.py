"""The step size of each weight tensor. docs/adaadam.md gives the reason for each part.

    step size = RATE / kernels × the tensor's size × its gain × warm-up × decay

The gain rises while the gradient points on along the way that the tensor has come from its start,
and falls while the gradient points back. `python -m benchmarks.constants` sweeps the constants.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.adaadam.sizes import Sampler, root_mean_square
from keras_adasgd.backend import Tensor, where

# The kernels' steps, each as a share of its own size, add up to this at a gain of 1.
RATE = 0.1
# The k-th step changes the logarithm of a gain by GAIN_RATE / √k times a cosine.
GAIN_RATE = 2.0
# That cosine is the tensor's own by this share, and else the mean of the kernels'.
OWN_SHARE = 0.5
LEAST_GAIN, MOST_GAIN = 0.1, 8.0
WARM_UP_SHARE, LONGEST_WARM_UP = 0.1, 200.0
# Stands in for an unknown length in the warm-up, and in the decay of `local_phase_start=0`.
ASSUMED_LENGTH = 500.0
# Where the weights of a new gradient in the moments stop falling: Adam's 1 − β₁ and 1 − β₂.
LEAST_FIRST_WEIGHT, LEAST_SECOND_WEIGHT = 0.05, 0.001
# With no decay to still it, an oscillation must die out by itself. So there is less momentum.
LEAST_FIRST_WEIGHT_WITHOUT_END = 0.5
# ε is a share of the gradients' root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-6
# Below this, a gradient's square is 0 in float32.
LEAST_EPSILON = 1e-18


class Tensors(NamedTuple):
    """What the rule knows of the weight tensors, with an entry or a row for each.

    Attributes:
        start: A sample of its entries at the start of the run.
        mean_squares: Of its recent gradients.
    """

    start: Tensor
    sizes: Tensor
    log_gains: Tensor
    mean_squares: Tensor


def moment_weights(
    count: Tensor, age: Tensor, length: Tensor, smoothing_exponent: float
) -> tuple[Tensor, Tensor]:
    """The weights in m and in v of the run's `count`-th gradient, which is the `age`-th in v.

    The first gradient has all the weight, so there is no bias to correct.
    """
    first = count**-0.5
    first = where(
        length > 0,
        backend.maximum(first, LEAST_FIRST_WEIGHT),
        backend.maximum(first, LEAST_FIRST_WEIGHT_WITHOUT_END),
    )
    return first, backend.maximum(age**-smoothing_exponent, LEAST_SECOND_WEIGHT)


def size_of_run(earlier: Tensor, measured: Tensor, is_first: Tensor) -> Tensor:
    """A size is measured on a run's first step, and is never above an earlier run's.

    Noise makes weights grow. A size that followed them from run to run would feed that growth.
    """
    return where(is_first & ((measured < earlier) | (earlier == 0)), measured, earlier)


def started(
    tensors: Tensors, is_first: Tensor, weights: Tensor, sizes: Tensor, mean_squares: Tensor
) -> Tensors:
    """On a run's first step, begin at this sample of the weights."""
    return Tensors(
        start=where(is_first, weights, tensors.start),
        sizes=size_of_run(tensors.sizes, sizes, is_first),
        log_gains=where(is_first, 0, tensors.log_gains),
        mean_squares=where(is_first, mean_squares, tensors.mean_squares),
    )


def observed(
    tensors: Tensors,
    sampler: Sampler,
    weights: Tensor,
    gradient: Tensor,
    mean_squares: Tensor,
    count: Tensor,
    length: Tensor,
) -> Tensors:
    """Take in the run's `count`-th gradient, given by its sample and its mean squares."""
    mean_squares = tensors.mean_squares + LEAST_FIRST_WEIGHT * (mean_squares - tensors.mean_squares)
    way_back = tensors.start - weights
    distances = root_mean_square(way_back)
    # Dividing by the recent norm, and not by this one, lets a rare large gradient count for more.
    norms = backend.sqrt(mean_squares) * distances
    cosines = where(norms > 0, backend.row_means(gradient * way_back) / norms, 0)
    cosines = OWN_SHARE * cosines + (1 - OWN_SHARE) * backend.total(sampler.mean_weights * cosines)
    gains = backend.exp(tensors.log_gains + GAIN_RATE / backend.sqrt(count) * cosines)
    limit = gain_limit(count, length) * outgrown(distances, tensors.sizes)
    gains = backend.maximum(backend.minimum(gains, limit), LEAST_GAIN)
    return tensors._replace(log_gains=backend.log(gains), mean_squares=mean_squares)


def gain_limit(count: Tensor, length: Tensor) -> Tensor:
    """It rises from 1 over the warm-up, in which every gradient points on."""
    return MOST_GAIN ** warm_up(count, length)


def outgrown(distances: Tensor, sizes: Tensor) -> Tensor:
    """A tensor that has moved further than its size shows it to be too small by this factor."""
    return backend.maximum(distances / sizes, 1)


def peak(tensors: Tensors, sampler: Sampler, typical_size: Tensor) -> tuple[Tensor, Tensor]:
    """A typical kernel's step size before warm-up and decay, and each tensor's as a multiple."""
    log_gain = backend.total(sampler.mean_weights * tensors.log_gains)
    typical = RATE / sampler.kernels * typical_size * backend.exp(log_gain)
    multiples = tensors.sizes / typical_size * backend.exp(tensors.log_gains - log_gain)
    return typical, multiples


def epsilons(tensors: Tensors, sampler: Sampler) -> Tensor:
    """Each tensor's ε, in its own units."""
    scale = backend.total(sampler.mean_weights * backend.sqrt(tensors.mean_squares) * tensors.sizes)
    return backend.maximum(RELATIVE_EPSILON * scale / tensors.sizes, LEAST_EPSILON)


def warm_up(count: Tensor, length: Tensor) -> Tensor:
    """The share of its size that a run's `count`-th step gets. A length of 0 means unknown."""
    return backend.minimum(count / _warm_up_steps(length), 1)


def decay(position: Tensor, length: Tensor, local_phase_start: float) -> Tensor:
    """1 at first, then linear to 0 at the end of the run. Later steps are as small as the last."""
    span = backend.maximum((1 - local_phase_start) * length, 1)
    linear = backend.minimum(backend.maximum(length - position, 1) / span, 1)
    if local_phase_start == 0:
        return where(length > 0, linear, 1 / (1 + position / ASSUMED_LENGTH))
    return where(length > 0, linear, 1)


def _warm_up_steps(length: Tensor) -> Tensor:
    steps = WARM_UP_SHARE * where(length > 0, length, ASSUMED_LENGTH)
    return backend.minimum(steps, LONGEST_WARM_UP)
