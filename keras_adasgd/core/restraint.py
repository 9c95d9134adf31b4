"""Pulls each kernel back to its anchor, the value that it had before it saw the data.

A pass over the data has S batches, so chance alone leaves the mean gradient at 1/√S of a batch's.
Adam's direction is in units of a batch's gradient. A kernel that has moved by d times its size gets
a pull of about d/√S added to that direction, and so stays only as far away as the data's evidence
can hold it. The step size multiplies both, and does not change where they balance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors, where
from keras_adasgd.core import run
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.moments import Blend
from keras_adasgd.core.sizes import Layout


class State(NamedTuple):
    is_anchored: Tensor  # If this is 0, the next step takes the kernels as their anchors.
    anchors: list[Tensor]  # One for each of `Layout.kernels`.


class Pull(NamedTuple):
    """What one kernel's pull needs, besides the kernel and its direction.

    Attributes:
        strength: The pull on a kernel that has moved by its `size`, if it did not level off.
        far: The distance at which it is half of what it levels off at, as a multiple of `size`.
        calm: The mean square of the direction below which the pull fades, or None if it does not.
    """

    anchor: Tensor
    size: Tensor
    strength: Tensor
    far: Tensor
    calm: Tensor | None


def anchored(state: State, weights: Sequence[Tensor], layout: Layout) -> State:
    def taken() -> list[Tensor]:
        keeps = backend.placed(state.is_anchored, weights[0]) != 0
        pairs = zip(state.anchors, layout.kernels, strict=True)
        return [where(keeps, anchor, weights[slot]) for anchor, slot in pairs]

    anchors = backend.if_needed(state.is_anchored == 0, taken, state.anchors)
    return State(backend.zeros_like(state.is_anchored) + 1, anchors)


def pulls(
    state: State,
    progress: run.State,
    sizes: Tensor,
    blend: Blend,
    layout: Layout,
    constants: Constants,
) -> dict[int, Pull]:
    """Return each kernel's pull by its slot. Its strength is 0 unless the data is a repeat."""
    entries = sum(math.prod(layout.shapes[slot]) for slot in layout.kernels)
    batches = backend.cast(progress.batches, layout.dtype)
    small = (constants.small_side + constants.side_per_batch * batches) ** 2
    capacity = entries / (entries + small)
    others = backend.maximum(batches - 1 + constants.whole_batch, 0)
    standard_error = backend.sqrt(others) / (batches + constants.few_batches)
    strength = constants.pull * capacity * standard_error
    strength = where(blend.stepped & run.repeats(progress), strength, 0)
    # Gradients of pure noise give the direction a mean square of w₁ / (2 − w₁).
    calm = constants.calm_share * blend.first_weight / (2 - blend.first_weight)
    sizes, strength, calm = (backend.placed(v, state.anchors[0]) for v in (sizes, strength, calm))
    each, tables = backend.shares(sizes), layout.tables
    # A step uses few of an embedding's rows, so its direction is short even if it is all noise.
    return {
        slot: Pull(anchor, each[slot], strength, constants.far, None if slot in tables else calm)
        for slot, anchor in zip(layout.kernels, state.anchors, strict=True)
    }


def pulled(direction: Tensor, weight: Tensor, pull: Pull) -> Tensor:
    """Add the pull to a kernel's direction.

    It fades where the direction is far shorter than noise would make it. The batches then differ
    less than the gradient swings, as in a fit without noise, and there is nothing to overfit.
    """
    offset = vectors.widened(weight) - vectors.widened(pull.anchor)
    factor = pull.strength / (pull.size + backend.sqrt(_mean_square(offset)) / pull.far)
    if pull.calm is not None:
        factor = factor * backend.minimum(_mean_square(direction) / pull.calm, 1) ** 2
    return vectors.moved(direction, offset, -where(pull.strength > 0, factor, 0))


def _mean_square(tensor: Tensor) -> Tensor:
    return backend.sum_of_squares(tensor) / math.prod(tensor.shape)
