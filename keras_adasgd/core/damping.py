"""Shrinks the leading direction of each kernel's step towards the level of the others.

A layer's inputs share a large mean, so one direction on the input side carries most of the gradient
G. A step along it shifts the layer's output for all examples at once, which kills units and limits
the step size. One step of power iteration for each batch follows that direction:

    u = y / ‖y‖        a = uᵀG        y ← y + 0.1 × (G aᵀ / ‖G‖² − y)

‖y‖ is then the direction's share of ‖G‖², and each of the other p − 1 has (1 − ‖y‖) / (p − 1).

The gradient is shrunk along u, so that Adam's v measures the other directions. Dividing entry by
entry brings u back, so the update is shrunk once more.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from keras_adasgd import backend
from keras_adasgd.backend import Shrink, Tensor, vectors, where
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.sizes import Layout

# This offset gives a y of zeros a direction to start from, and is too short to be damped.
START = 1e-3
# A gradient with a smaller squared norm has no direction that float32 can resolve.
TINY = 1e-30

State: TypeAlias = list[Tensor]  # The column y for each of `Layout.matrices`.


def damped(
    gradients: Mapping[int, vectors.Part],
    state: State | None,
    squared_norms: Tensor,
    learns: Tensor,
    layout: Layout,
    constants: Constants,
) -> tuple[dict[int, vectors.Part], dict[int, Shrink], State | None]:
    """Return the damped gradients and the maps that damped them, by slot, and the new state.

    `squared_norms` has an entry for every slot. The state stays as it is unless `learns` is true.
    """
    results, shrinks = dict(gradients), dict[int, Shrink]()
    if state is None:
        return results, shrinks, state
    squared_norms = backend.taken(squared_norms, layout.matrix_slots)
    learns = learns & (squared_norms > TINY)

    directions = dict(zip(layout.matrices, state, strict=True))
    olds = [_together([directions[slot] for slot in slots]) for slots in layout.matrix_groups]
    columns = [y + y.shape[-2] ** -1.5 * START for y in olds]
    squares = backend.joined([backend.reshape(backend.column_sums(y * y), (-1,)) for y in columns])
    share = backend.sqrt(backend.taken(backend.small(squares), layout.from_groups))
    rest = backend.maximum(1 - share, 0) / layout.other_rows
    kept = backend.minimum(backend.maximum(backend.sqrt(rest / share), constants.damping_floor), 1)
    weight = constants.direction_weight
    factors = (1 - kept) / (share * share), weight / (share * squared_norms), learns
    by_group = (_by_group(factor, layout, columns[0]) for factor in factors)

    for slots, old, y, removed, pull, learned in zip(
        layout.matrix_groups, olds, columns, *by_group, strict=True
    ):
        if not (present := [slot for slot in slots if slot in gradients]):
            continue
        shape, batch = layout.shapes[slots[0]], tuple(y.shape[:-2])
        dense = {slot: vectors.dense(gradients[slot], shape) for slot in present}
        parts = [dense[s] if s in dense else backend.zeros_like(dense[present[0]]) for s in slots]
        matrix = backend.cast(_together(parts), layout.dtype)
        matrix = backend.reshape(matrix, (*batch, *layout.matrices[slots[0]]))
        along = backend.matmul(y, matrix, transpose_left=True)
        image = backend.matmul(matrix, along, transpose_right=True)
        matrix = backend.minus_outer(matrix, removed := y * removed, along)
        new = where(learned, (1 - weight) * y + pull * image, old)
        outcome = backend.reshape(matrix, (*batch, *shape)), new, y, removed
        rows = zip(*map(backend.shares, outcome), strict=True) if batch else [outcome]
        for slot, (result, direction, *shrink) in zip(slots, rows, strict=True):
            if slot in dense:
                results[slot], directions[slot], shrinks[slot] = result, direction, Shrink(*shrink)
    return results, shrinks, list(directions.values())


def _together(tensors: Sequence[Tensor]) -> Tensor:
    """A tensor on its own may be large, and is not copied into a stack."""
    return backend.stack(tensors) if len(tensors) > 1 else tensors[0]


def _by_group(factors: Tensor, layout: Layout, like: Tensor) -> Iterator[Tensor]:
    """Cut a vector with an entry for each matrix into parts that multiply each group."""
    factors = backend.computed_once(backend.taken(factors, layout.to_groups))
    factors, end = backend.placed(factors, like), 0
    each = backend.shares(factors)
    for slots in layout.matrix_groups:
        start, end = end, end + len(slots)
        yield factors[start:end, None, None] if len(slots) > 1 else each[start]


def shrunk(tensor: Tensor, shrink: Shrink | None) -> Tensor:
    if shrink is None:
        return tensor
    y, removed = shrink
    matrix = backend.reshape(backend.cast(tensor, y.dtype), (y.shape[0], -1))
    matrix = backend.minus_outer(matrix, removed, backend.matmul(y, matrix, transpose_left=True))
    return backend.reshape(matrix, tuple(tensor.shape))
