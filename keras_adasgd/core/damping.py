"""Shrinks the leading direction of each kernel's step towards the level of the others.

A layer's inputs share a large mean, so one direction on the input side carries most of the gradient
G. A step along it shifts the layer's output for all examples at once, which kills units and limits
the step size. One step of power iteration for each batch follows that direction:

    u = y / ‖y‖        a = uᵀG        y ← y + 0.1 × (G aᵀ / ‖G‖² − y)

‖y‖ is then the direction's share of ‖G‖², and each of the other p − 1 has (1 − ‖y‖) / (p − 1).

The gradient is shrunk along u, so that Adam's v measures the other directions. Dividing entry by
entry brings u back, so the update is shrunk once more. A second direction gains nothing, and one on
the output side helps some jobs and harms others.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors, where
from keras_adasgd.core.config import Config
from keras_adasgd.core.moments import Blend
from keras_adasgd.core.sample import Observation

# This offset gives a y of zeros a direction to start from, and is too short to be damped.
START = 1e-3
# A gradient with a smaller squared norm has no direction that float32 can resolve.
TINY = 1e-30

State: TypeAlias = dict[int, Tensor]  # The column y for each slot of `Layout.damped`.


class Damper(NamedTuple):
    """The map M ↦ M − removed (yᵀ M) for a kernel of this shape, and what it takes to update y."""

    shape: tuple[int, ...]
    y: Tensor
    removed: Tensor
    old: Tensor
    kept: Tensor  # The share of y in the next one.
    image_weight: Tensor
    learns: Tensor


def init(config: Config) -> State:
    layout = config.layout
    if not config.damping:
        return {}
    rows = {slot: shape[0] for slot in layout.damped if (shape := layout.matrix_shapes[slot])}
    return {slot: np.zeros((count, 1), layout.dtype) for slot, count in rows.items()}


def dampers(state: State, seen: Observation, blend: Blend, config: Config) -> dict[int, Damper]:
    """Return each matrix's damper by its slot."""
    if not state:
        return {}
    layout, constants, weight = config.layout, config.constants, config.constants.direction_weight
    squared_norms = backend.taken(seen.squared_norms, layout.damped_slots)
    learns = blend.stepped & (squared_norms > TINY)
    olds = [state[slot] for slot in layout.damped]
    columns = [y + y.shape[0] ** -1.5 * START for y in olds]
    squares = backend.stack([backend.sum_of_products(y, y) for y in columns])
    share = backend.sqrt(backend.maybe_numpy(squares))
    rest = backend.maximum(1 - share, 0) / layout.other_rows
    kept = backend.minimum(backend.maximum(backend.sqrt(rest / share), constants.damping_floor), 1)
    factors = (1 - kept) / (share * share), weight / (share * squared_norms), learns
    each = (backend.on_device(backend.fusion_barrier(factor), olds[0]) for factor in factors)
    rows = zip(layout.damped, olds, columns, *map(backend.opaque_unstack, each), strict=True)
    return {
        slot: Damper(layout.shapes[slot], y, y * removed, old, 1 - weight, *others)
        for slot, old, y, removed, *others in rows
    }


def damped(gradient: vectors.Part, damper: Damper) -> tuple[Tensor, Tensor]:
    """Return the damped gradient, and the next y."""
    matrix, along = _projected(vectors.dense(gradient, damper.shape), damper.y)
    image = backend.matmul(matrix, along, transpose_b=True)
    y = where(damper.learns, damper.kept * damper.y + damper.image_weight * image, damper.old)
    matrix = backend.minus_outer(matrix, damper.removed, along, overwrite=False)
    return backend.reshape(matrix, damper.shape), y


def shrunk(direction: Tensor, damper: Damper) -> Tensor:
    matrix, along = _projected(direction, damper.y)
    matrix = backend.minus_outer(matrix, damper.removed, along, overwrite=True)
    return backend.reshape(matrix, damper.shape)


def _projected(tensor: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The tensor as a matrix M, and yᵀ M."""
    matrix = backend.reshape(backend.cast(tensor, y.dtype), (y.shape[0], -1))
    return matrix, backend.matmul(y, matrix, transpose_a=True)
