"""Each tensor's gain, a factor on its step size that is learned from its gradients.

It rises while they move the tensor further from its start, and falls while they move it back.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core.config import Config
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.layout import Layout
from keras_adasgd.core.sample import Observation, root_mean_square
from keras_adasgd.core.schedule import Clock, counted_length

# Two measures of one tensor's sample may differ by this factor through chance alone.
SAMPLE_MARGIN = 1.25


class Tensors(NamedTuple):
    """What the rule knows of the weight tensors, with an entry or a row for each.

    Attributes:
        start: A sample of the tensor's entries at the start of the run.
        mean_squares: The mean square of its recent gradients.
        radial_shares: The recent mean of `radial_share`.
        highest_rates: Its longest step size in this run. The rule only records it.
    """

    start: Tensor
    sizes: Tensor
    log_gains: Tensor
    mean_squares: Tensor
    radial_shares: Tensor
    highest_rates: Tensor


def advance(
    tensors: Tensors,
    seen: Observation,
    step_sizes: Tensor,
    highest: Tensor,
    headroom: Tensor | None,
    clock: Clock,
    config: Config,
) -> Tensors:
    """Take in a gradient. `highest` is the peak of its smoothed squared norm."""
    layout, constants = config.layout, config.constants
    mean_squares, shares = tensors.mean_squares, tensors.radial_shares
    weight = constants.least_first_weight
    mean_squares = mean_squares + weight * (seen.squared_norms / layout.entries - mean_squares)
    weight = backend.maximum(1 / clock.count, weight)
    shares = shares + weight * (radial_share(seen, layout) - shares)

    way_back = tensors.start - seen.weights
    distances, slopes = root_mean_square(way_back), seen.gradients * way_back
    if headroom is not None:
        # The noise of steps of size α takes about α |g| / 2 off a slope, and the final decay will
        # undo it. But a gain below 1 says that the steps are too long already.
        undone = where(tensors.log_gains > 0, constants.undone_noise * headroom * step_sizes, 0)
        slopes = slopes + undone[:, None] / 2 * abs(seen.gradients)
    # Dividing by the norm of those before it lets a rare large gradient outweigh many small ones.
    norms = backend.sqrt(tensors.mean_squares) * distances
    cosines = where(norms > 0, backend.row_means(slopes) / norms, 0)
    shared = backend.total(layout.mean_weights * cosines)
    cosines = constants.own_share * cosines + (1 - constants.own_share) * shared
    # Long steps gain nothing once the gradient has vanished, and wreck the fit if it returns.
    floor, recent = constants.vanished**2 * highest, backend.total(layout.entries * mean_squares)
    cosines = cosines - where(floor > 0, floor / (floor + recent), 0)

    gains = backend.exp(tensors.log_gains + constants.gain_rate / backend.sqrt(clock.age) * cosines)
    least, most = limits(distances, tensors.sizes, clock, constants)
    gains = backend.maximum(backend.minimum(gains, most * held_back(tensors, clock, config)), least)
    highest_rates = backend.maximum(tensors.highest_rates, step_sizes)
    return Tensors(*tensors[:2], backend.log(gains), mean_squares, shares, highest_rates)


def limits(
    distances: Tensor, sizes: Tensor, clock: Clock, constants: Constants
) -> tuple[Tensor, Tensor]:
    """The upper limit starts at 1, because all early gradients ask for longer steps.

    In a run without an end it also returns to 1, since no decay will take those steps back. If a
    tensor has moved by more than once its size, the limit grows by the same factor, but at most by
    a power of the step count. Otherwise a gradient of one sign gives exponential growth. Without an
    end, growth beyond a size of 1 is slow, or a learned temperature would run away.
    """
    share = clock.count / counted_length(clock, constants)
    power = backend.minimum(share / constants.warm_up_share, 1)
    power = where(clock.length > 0, power, power * backend.maximum(1 - share, 0))
    without_end = backend.minimum(
        backend.maximum(1 / sizes, clock.count / constants.settling), clock.count
    )
    most_growth = where(clock.length > 0, clock.count * backend.sqrt(clock.count), without_end)
    growth = backend.maximum(backend.minimum(distances / sizes, most_growth), 1)
    return 1 / constants.most_gain, growth * constants.most_gain**power


def held_back(tensors: Tensors, clock: Clock, config: Config) -> Tensor:
    """A factor on the upper limit, which at first undoes the raise of a kernel that starts small.

    The first gradient cannot tell a small start from a small unit. So the gain has to earn the
    raise, and does if the gradients still ask for longer steps after the first few.
    """
    share = clock.count / counted_length(clock, config.constants)
    power = backend.maximum(1 - share / config.constants.held_share, 0)
    unraised = SAMPLE_MARGIN * root_mean_square(tensors.start) / tensors.sizes
    return where(config.layout.has_slope & (unraised > 0), backend.minimum(unraised, 1), 1) ** power


def radial_share(seen: Observation, layout: Layout) -> Tensor:
    """The share of ‖g‖² that points along w, over the share of an average direction.

    It is 0 where a normalization follows, since the loss then ignores the kernel's length.
    """
    usual = backend.sqrt(seen.squared_norms) * root_mean_square(seen.weights)
    share = backend.minimum(abs(seen.radial_slopes) / usual, 1) ** 2
    return where(layout.has_slope & (usual > 0), share, 1)
