"""Pulls each kernel back to its anchor, the value that it had before it saw the data.

A pass over the data has S batches, so chance alone leaves the mean gradient at 1/√S of a batch's.
Adam's direction is in units of a batch's gradient. A kernel that has moved by d times its size gets
a pull of about d/√S added to that direction, and so stays only as far away as the data's evidence
can hold it. The step size multiplies both, and does not change where they balance.
"""

import math
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors, where
from keras_adasgd.core import rule, run
from keras_adasgd.core.config import Config
from keras_adasgd.core.moments import Blend, BySlot
from keras_adasgd.core.sample import Observation, root_mean_square


class State(NamedTuple):
    is_anchored: Tensor  # If this is 0, the next step takes the kernels as their anchors.
    anchors: list[Tensor]  # One for each of `Layout.kernels`.


class Pull(NamedTuple):
    """What one kernel's pull needs, besides the kernel and its direction.

    Attributes:
        stiffness: The pull for each unit of distance, while the kernel is near its anchor.
        reach: The distance at which half of that is left, so that the pull levels off.
        calm: The mean square of the direction below which the pull fades, or None if it does not.
    """

    anchor: Tensor
    stiffness: Tensor
    reach: Tensor
    calm: Tensor | None


def pulls(
    state: State | None,
    weights: BySlot[Tensor],
    advanced: rule.State,
    seen: Observation,
    blend: Blend,
    config: Config,
) -> tuple[dict[int, Pull], State | None]:
    """Return each kernel's pull by its slot, and the new state."""
    if state is None:
        return {}, None
    layout, constants, sizes = config.layout, config.constants, advanced.tensors.sizes
    state = _anchored(state, [weights[slot] for slot in layout.kernels])
    stiffness = strength(backend.cast(advanced.run.batches, layout.dtype), config)
    stiffness = where(advanced.run.watched, constants.watched_share * stiffness, stiffness)
    # If the data drags one kernel far against its pull, the sizes are too small for the targets.
    # Behind an embedding that is usual, and a freed kernel would undo the embedding's pull.
    if not layout.tables:
        distances = root_mean_square(advanced.tensors.start - seen.weights)
        furthest = -backend.least(where(layout.is_kernel, -distances / sizes, 0))
        stiffness = stiffness / (1 + (furthest / constants.too_far) ** 4)
    # Gradients of pure noise give the direction a mean square of w₁ / (2 − w₁).
    calm = constants.calm_share * blend.first_weight / (2 - blend.first_weight)

    acts, like = blend.stepped & run.repeats(advanced.run), state.anchors[0]
    calm = backend.on_device(where(acts, calm, 1), like)
    stiffness, reaches = (
        backend.opaque_unstack(backend.on_device(backend.fusion_barrier(vector), like))
        for vector in (where(acts, stiffness / sizes, 0), where(acts, constants.far * sizes, 1))
    )
    # A step uses few of an embedding's rows, so its direction is short even if it is all noise.
    return {
        slot: Pull(anchor, stiffness[slot], reaches[slot], None if slot in layout.tables else calm)
        for slot, anchor in zip(layout.kernels, state.anchors, strict=True)
    }, state


def _anchored(state: State, kernels: list[Tensor]) -> State:
    def taken() -> list[Tensor]:
        keeps = backend.on_device(state.is_anchored, kernels[0]) != 0
        return [where(keeps, *pair) for pair in zip(state.anchors, kernels, strict=True)]

    anchors = backend.if_needed(state.is_anchored == 0, taken, state.anchors)
    return State(backend.zeros_like(state.is_anchored) + 1, anchors)


def strength(batches: Tensor, config: Config) -> Tensor:
    """The pull at a distance of one size, if it did not level off, with `batches` in a pass."""
    entries, constants = config.layout.kernel_entries, config.constants
    small = (constants.small_side + constants.side_per_batch * batches) ** 2
    others = backend.maximum(batches - 1 + constants.whole_batch, 0)
    standard_error = backend.sqrt(others) / (batches + constants.few_batches)
    return constants.pull * entries / (entries + small) * standard_error


def pulled(direction: Tensor, weight: Tensor, pull: Pull) -> Tensor:
    """Add the pull to a kernel's direction.

    It fades where the direction is far shorter than noise would make it. The batches then differ
    less than the gradient swings, as in a fit without noise, and there is nothing to overfit.
    """
    way_back = vectors.widened(pull.anchor) - vectors.widened(weight)
    # A sample would not do here: a few rows of an embedding move far more than all the others.
    factor = pull.stiffness / (1 + backend.sqrt(_mean_square(way_back, pull)) / pull.reach)
    if pull.calm is not None:
        factor = factor * backend.minimum(_mean_square(direction, pull) / pull.calm, 1) ** 2
    return vectors.moved(direction, way_back, factor, overwrite=True)


def _mean_square(tensor: Tensor, pull: Pull) -> Tensor:
    return vectors.squared_norm([tensor], pull.reach.dtype) / math.prod(tensor.shape)
