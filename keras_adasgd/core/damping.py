"""Shrinks the leading direction of each kernel's step towards the level of the others.

A layer's inputs share a large mean, so one direction on the input side carries most of the gradient
G. A step along it shifts the layer's output for all examples at once, which kills units and limits
the step size. One step of power iteration for each batch follows that direction:

    u = y / ‖y‖        a = uᵀG        y ← y + 0.1 × (G aᵀ / ‖G‖² − y)

‖y‖ is then the direction's share of ‖G‖², and each of the other p − 1 has (1 − ‖y‖) / (p − 1).

The gradient is shrunk along u, so that Adam's v measures the other directions. Dividing entry by
entry brings u back, so the update is shrunk once more.

A kernel W whose output is far too large, as behind unscaled inputs, must move along u to mend that.
Its slope ⟨G, W⟩ is then positive in every batch, and it is not damped while that lasts.
"""

from collections.abc import Mapping
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Shrink, Tensor, vectors, where
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.sizes import Layout

# This offset gives a y of zeros a direction to start from, and is too short to be damped.
START = 1e-3
# A gradient with a smaller squared norm has no direction that float32 can resolve.
TINY = 1e-30


class State(NamedTuple):
    directions: list[Tensor]  # The column y for each of `Layout.matrices`.
    slopes: Tensor  # Two rows: the recent means of each matrix's slope, and of its magnitude.


def damped(
    gradients: Mapping[int, vectors.Part],
    state: State | None,
    squared_norms: Tensor,
    slopes: Tensor,
    learns: Tensor,
    layout: Layout,
    constants: Constants,
) -> tuple[dict[int, vectors.Part], dict[int, Shrink], State | None]:
    """Return the damped gradients and the maps that damped them, by slot, and the new state.

    `squared_norms` and `slopes` have an entry for every slot. The state stays as it is unless
    `learns` is true.
    """
    results, shrinks = dict(gradients), dict[int, Shrink]()
    if state is None:
        return results, shrinks, state
    squared_norms, slopes = (backend.taken(v, layout.matrix_slots) for v in (squared_norms, slopes))
    learns = learns & (squared_norms > TINY)
    change = constants.least_first_weight * (backend.stack([slopes, abs(slopes)]) - state.slopes)
    slopes = where(learns, state.slopes + change, state.slopes)

    columns = [y + y.shape[0] ** -1.5 * START for y in state.directions]
    squares = [backend.sum_of_squares(y) for y in columns]
    share = backend.sqrt(backend.small(backend.stack(squares)))
    rest = backend.maximum(1 - share, 0) / layout.other_rows
    least = backend.maximum(oversized(slopes, constants), constants.damping_floor)
    kept = backend.minimum(backend.maximum(backend.sqrt(rest / share), least), 1)
    weight = constants.direction_weight
    factors = (1 - kept) / (share * share), weight / (share * squared_norms), learns
    removed, pull, learned = (
        backend.unstack(backend.placed(backend.computed_once(f), columns[0])) for f in factors
    )

    directions = list(state.directions)
    for index, ((slot, shape), y) in enumerate(zip(layout.matrices.items(), columns, strict=True)):
        if slot in gradients:
            gradient = vectors.dense(gradients[slot], layout.shapes[slot])
            matrix = backend.reshape(backend.cast(gradient, layout.dtype), shape)
            along = backend.matmul(y, matrix, transpose_left=True)
            image = backend.matmul(matrix, along, transpose_right=True)
            shrinks[slot] = Shrink(y, y * removed[index])
            matrix = backend.minus_outer(matrix, shrinks[slot].removed, along)
            results[slot] = backend.reshape(matrix, layout.shapes[slot])
            new = (1 - weight) * y + pull[index] * image
            directions[index] = where(learned[index], new, directions[index])
    return results, shrinks, State(directions, slopes)


def oversized(slopes: Tensor, constants: Constants) -> Tensor:
    """Return nearly 1 for a kernel that all recent batches would shrink, else nearly 0."""
    return where(slopes[0] > 0, slopes[0] / slopes[1], 0) ** constants.slope_power


def shrunk(tensor: Tensor, shrink: Shrink | None) -> Tensor:
    if shrink is None:
        return tensor
    y, removed = shrink
    matrix = backend.reshape(backend.cast(tensor, y.dtype), (y.shape[0], -1))
    matrix = backend.minus_outer(matrix, removed, backend.matmul(y, matrix, transpose_left=True))
    return backend.reshape(matrix, tuple(tensor.shape))
