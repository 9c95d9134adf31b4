"""How large each tensor is, from a sample of its entries and the run's first gradient."""

import math

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.layout import BLOCKS, Layout
from keras_adasgd.core.sample import root_mean_square


def measured(
    sample: Tensor, squared_norms: Tensor, layout: Layout, constants: Constants
) -> tuple[Tensor, Tensor]:
    """Each tensor's size, and the typical one: the median of the kernels'.

    A tensor's entries may show its unit, or only what its initializer chose. Its effect on the
    loss, size × ‖g‖, does not depend on units, so the gradient decides between the two.
    """
    norms = backend.sqrt(squared_norms)
    own, is_zero = _own_sizes(sample, layout, constants.small_share)
    effect = -backend.least(where(layout.mean_weights > 0, -own * norms, 0))
    allowed = where(effect > 0, constants.most_gain * effect / norms, own)

    # A kernel's size may rise by `most_gain`, or until it matches the largest effect, but not by
    # the product of both. In a sine network that would give the later layers steps of pure noise.
    most = backend.maximum(constants.most_gain * own, effect / norms)
    kernels = backend.minimum(where(most < allowed, most, allowed), layout.usual_sizes)
    kernels = where(layout.is_kernel, backend.maximum(own, kernels), own)
    ranked, count = backend.sorted_at(kernels, layout.typical_slots), layout.typical_slots.shape[0]
    typical = backend.sqrt(ranked[(count - 1) // 2]) * backend.sqrt(ranked[count // 2])
    # An embedding is a layer's output, like a bias, so a small one needs no shorter steps.
    kernels = where(layout.is_table, backend.maximum(kernels, typical), kernels)
    lower, upper = backend.minimum(own, typical), backend.maximum(own, typical)
    others = where(is_zero, typical, backend.minimum(backend.maximum(allowed, lower), upper))
    return where(layout.is_kernel, kernels, others), typical


def untrained_share(sample: Tensor, layout: Layout) -> Tensor:
    """The share of the vectors whose entries are all equal, as no training leaves them."""
    is_level = backend.row_means(abs(sample - sample[:, :1])) == 0
    return backend.total(backend.cast(is_level, layout.dtype) * layout.vector_weights)


def _own_sizes(sample: Tensor, layout: Layout, small_share: float) -> tuple[Tensor, Tensor]:
    """The size that each tensor's entries show, and whether they are all zero."""
    blocks = backend.reshape(sample, (-1, 2, 2, BLOCKS))
    gaps = backend.stack([blocks[:, 0] - blocks[:, 1], blocks[:, :, 0] - blocks[:, :, 1]], 1)
    # Differences within a column or a row leave out an offset that all of it shares.
    spreads = root_mean_square(backend.reshape(gaps, (-1, 2, 2 * BLOCKS))) / math.sqrt(2)
    spread = backend.least(where(layout.is_long_axis & (spreads > 0), spreads, math.inf))
    smallest = backend.least(where(sample != 0, abs(sample), math.inf))
    magnitude = where(layout.is_small_kernel, root_mean_square(sample), small_share * smallest)
    is_zero, size = smallest == math.inf, where(spread < math.inf, spread, magnitude)
    return where(is_zero, layout.sizes_if_zero, size), is_zero
