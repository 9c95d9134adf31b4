"""The step size of each weight tensor. docs/how-it-works/adaadam.md explains each factor.

    step size = RATE / depth × the tensor's size × its gain × warm-up × decay

The gain rises while the gradient moves the tensor further from its start, and falls while it moves
the tensor back. `python -m benchmarks.constants` sweeps the constants.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.adaadam.sizes import Sampler, root_mean_square
from keras_adasgd.backend import Tensor, where

# Added up over the kernels, one step comes to this share of a kernel's size.
RATE = 0.12
# A kernel whose output is normalized adds this much to the depth, and any other adds 1.
NORMALIZED_DEPTH = 0.15
# A kernel counts as normalized as far as its `radial_share` is below this. Chance alone gives 1.
LEAST_RADIAL_SHARE = 0.01
# The k-th step changes the logarithm of a gain by GAIN_RATE / √k times a cosine.
GAIN_RATE = 1.5
# The tensor's own cosine has this share in it, and the mean of all kernels has the rest.
OWN_SHARE = 0.5
# A gain stays within this factor of 1.
MOST_GAIN = 6.0
# The limit on the gain rises from 1 to MOST_GAIN over this many warm-ups.
RAMP = 2.0
# The warm-up takes this share of the run, where a run counts as at most LONG_RUN steps.
WARM_UP_SHARE, LONG_RUN = 0.1, 2000.0
# A run of unknown length counts as this many steps.
USUAL_RUN = 500.0
# The lowest weights of a new gradient in the two moments. They are Adam's 1 − β₁ and 1 − β₂.
LEAST_FIRST_WEIGHT, LEAST_SECOND_WEIGHT = 0.05, 0.001
# Without a final decay, an oscillation must die out by itself. In a GAN, a step that lags drives
# the players apart. Both kinds of run use this as β₁, and as a factor on the step size.
CAUTION = 0.5
# ε is a share of the gradients' root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-6
# Below this, a gradient's square is 0 in float32.
LEAST_EPSILON = 1e-18


class Tensors(NamedTuple):
    """What the rule knows of the weight tensors, with an entry or a row for each.

    Attributes:
        start: A sample of the tensor's entries at the start of the run.
        mean_squares: The mean square of its recent gradients.
        radial_shares: The recent mean of `radial_share`.
    """

    start: Tensor
    sizes: Tensor
    log_gains: Tensor
    mean_squares: Tensor
    radial_shares: Tensor


def moment_weights(
    count: Tensor, age: Tensor, settles: Tensor, smoothing_exponent: float
) -> tuple[Tensor, Tensor]:
    """The weights in m and in v of the run's `count`-th gradient, which is the `age`-th in v.

    The first gradient has all the weight, so there is no bias to correct. A run `settles` if it has
    a final decay and is no game.
    """
    first = backend.maximum(count**-0.5, LEAST_FIRST_WEIGHT)
    first = where(settles, first, backend.maximum(first, 1 - CAUTION))
    return first, backend.maximum(age**-smoothing_exponent, LEAST_SECOND_WEIGHT)


def cautious(rate: Tensor, settles: Tensor) -> Tensor:
    return where(settles, rate, CAUTION * rate)


def recent(mean: Tensor, new: Tensor) -> Tensor:
    """Every recent mean of the rule has the memory of m."""
    return mean + LEAST_FIRST_WEIGHT * (new - mean)


def size_of_run(earlier: Tensor, measured: Tensor, is_first: Tensor) -> Tensor:
    """A size is measured on a run's first step, and is never above an earlier run's.

    Noise makes weights grow. A size that followed them from run to run would feed that growth.
    """
    return where(is_first & ((measured < earlier) | (earlier == 0)), measured, earlier)


class Observation(NamedTuple):
    """What one step shows of the weight tensors, with an entry or a row for each.

    Attributes:
        weights: A sample of the tensor's entries. `gradients` has the same sample of its gradient.
        mean_squares: The mean square of its whole gradient g.
        radial_slopes: ⟨g, w⟩, for the whole of a kernel w.
    """

    weights: Tensor
    gradients: Tensor
    mean_squares: Tensor
    radial_slopes: Tensor


def radial_share(seen: Observation, sampler: Sampler) -> Tensor:
    """The share of ‖g‖² that points along w, over the share of an average direction.

    It is 0 where a normalization follows, since the loss then ignores the kernel's length.
    """
    usual = backend.sqrt(seen.mean_squares * sampler.entries) * root_mean_square(seen.weights)
    share = backend.minimum(abs(seen.radial_slopes) / usual, 1) ** 2
    return where(sampler.has_slope & (usual > 0), share, 1)


def started(tensors: Tensors, is_first: Tensor, seen: Observation, sizes: Tensor) -> Tensors:
    """On a run's first step, begin at these weights."""
    return Tensors(
        start=where(is_first, seen.weights, tensors.start),
        sizes=size_of_run(tensors.sizes, sizes, is_first),
        log_gains=where(is_first, 0, tensors.log_gains),
        mean_squares=where(is_first, seen.mean_squares, tensors.mean_squares),
        radial_shares=where(is_first, 1, tensors.radial_shares),
    )


def observed(
    tensors: Tensors,
    sampler: Sampler,
    seen: Observation,
    count: Tensor,
    age: Tensor,
    length: Tensor,
) -> Tensors:
    """Take in the run's `count`-th gradient, which is the `age`-th in v."""
    mean_squares = recent(tensors.mean_squares, seen.mean_squares)
    weight = backend.maximum(1 / count, LEAST_FIRST_WEIGHT)
    shares = tensors.radial_shares + weight * (radial_share(seen, sampler) - tensors.radial_shares)

    way_back = tensors.start - seen.weights
    distances = root_mean_square(way_back)
    # Dividing by the recent norm, and not by this one, lets a rare large gradient count for more.
    norms = backend.sqrt(mean_squares) * distances
    cosines = where(norms > 0, backend.row_means(seen.gradients * way_back) / norms, 0)
    cosines = OWN_SHARE * cosines + (1 - OWN_SHARE) * backend.total(sampler.mean_weights * cosines)
    gains = backend.exp(tensors.log_gains + GAIN_RATE / backend.sqrt(age) * cosines)
    unit = outgrown(distances, tensors.sizes)
    gains = backend.minimum(gains, unit * gain_limit(count, length))
    gains = backend.maximum(gains, unit * least_gain())
    return Tensors(tensors.start, tensors.sizes, backend.log(gains), mean_squares, shares)


def depth(tensors: Tensors, sampler: Sampler) -> Tensor:
    """The number of kernels, and at least 1. A normalization undoes most of a step's harm."""
    shares = backend.minimum(tensors.radial_shares / LEAST_RADIAL_SHARE, 1)
    each = where(sampler.is_kernel, backend.maximum(shares, NORMALIZED_DEPTH), 0)
    return backend.maximum(backend.total(each), 1)


def gain_limit(count: Tensor, length: Tensor) -> Tensor:
    """The gain's upper limit starts at 1, because all early gradients ask for longer steps."""
    return MOST_GAIN ** warm_up(count / RAMP, length)


def least_gain() -> float:
    return 1 / MOST_GAIN


def outgrown(distances: Tensor, sizes: Tensor) -> Tensor:
    """The factor by which a tensor has moved further than its size, or 1 if it has not."""
    return backend.maximum(distances / sizes, 1)


def peak(tensors: Tensors, sampler: Sampler, typical_size: Tensor) -> tuple[Tensor, Tensor]:
    """Return a typical kernel's step size before warm-up and decay, and each tensor's multiple."""
    log_gain = backend.total(sampler.mean_weights * tensors.log_gains)
    typical = RATE / depth(tensors, sampler) * typical_size * backend.exp(log_gain)
    multiples = tensors.sizes / typical_size * backend.exp(tensors.log_gains - log_gain)
    return typical, multiples


def epsilons(tensors: Tensors, sampler: Sampler) -> Tensor:
    """Each tensor's ε, in its own units."""
    scale = backend.total(sampler.mean_weights * backend.sqrt(tensors.mean_squares) * tensors.sizes)
    return backend.maximum(RELATIVE_EPSILON * scale / tensors.sizes, LEAST_EPSILON)


def warm_up(count: Tensor, length: Tensor) -> Tensor:
    """The share of its size that a run's `count`-th step gets. A length of 0 means unknown."""
    steps = backend.minimum(where(length > 0, length, USUAL_RUN), LONG_RUN)
    return backend.minimum(count / (WARM_UP_SHARE * steps), 1)


def decay(position: Tensor, length: Tensor, local_phase_start: float) -> Tensor:
    """The decay is 1 at first, and falls linearly to the last step. Later steps keep that size."""
    span = backend.maximum((1 - local_phase_start) * length, 1)
    linear = backend.minimum(backend.maximum(length - position, 1) / span, 1)
    if local_phase_start == 0:
        return where(length > 0, linear, 1 / (1 + position / USUAL_RUN))
    return where(length > 0, linear, 1)
