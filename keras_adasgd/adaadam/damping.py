"""Shrinks the leading direction of each kernel's step towards the level of the others.

A layer's inputs share a large mean, so one direction on the input side carries most of the gradient
G. A step along it shifts the layer's output for all examples at once, which kills units and limits
the step size. One step of power iteration for each batch follows that direction:

    u = y / ‖y‖        a = uᵀG        y ← y + WEIGHT × (G aᵀ / ‖G‖² − y)

‖y‖ is then the direction's share of ‖G‖², and each of the other p − 1 has (1 − ‖y‖) / (p − 1).

The gradient is shrunk along u, so that Adam's v measures the other directions. Dividing entry by
entry brings u back, so the update is shrunk once more.

A kernel W whose output is far too large, as behind unscaled inputs, must move along u to mend that.
Its slope ⟨G, W⟩ is then positive in every batch, and it is not damped while that lasts.
"""

from collections.abc import Sequence

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.adaadam import step_size
from keras_adasgd.adaadam.folding import matrix_shape
from keras_adasgd.backend import Shrink, Tensor, Variable, where
from keras_adasgd.common import vectors
from keras_adasgd.common.record import clear

WEIGHT = 0.1
# The direction keeps at least this share of its length. A target's offset is learned along it.
FLOOR = 0.25
# It also keeps the slope's recent mean over its recent magnitude, to this power.
SLOPE_POWER = 8.0
START = 1e-3
# A gradient with a smaller squared norm has no direction that float32 can resolve.
TINY = 1e-30


class Damping:
    """Keeps the direction y for each weight that is a matrix, unless `is_on` is false."""

    def __init__(
        self, optimizer: keras.Optimizer, variables: Sequence[Variable], *, is_on: bool
    ) -> None:
        self._weights = list(variables)
        self._dtype, self._shapes, self._directions = vectors.wide_dtype(variables), {}, {}
        for slot, shape in enumerate(map(matrix_shape, variables)):
            if is_on and shape is not None and shape[0] > 1:
                self._shapes[slot] = shape
                self._directions[slot] = optimizer.add_variable(
                    (shape[0], 1), dtype=self._dtype, name=f"leading_direction_{slot}"
                )
        if self._shapes:
            count = len(self._shapes)
            self._slopes = optimizer.add_variable((2, count), dtype=self._dtype, name="slopes")
            others = np.array([rows - 1 for rows, _ in self._shapes.values()], self._dtype)
            self._others = backend.kept(others, backend.read(variables[0]))
            self._slots = backend.kept(np.array([*self._shapes], "int32"), self._others)

    def forget(self) -> None:
        if self._directions:
            clear([*self._directions.values(), self._slopes])

    def damped(
        self,
        gradients: dict[int, vectors.Part],
        squared_norms: Tensor,
        slopes: Tensor,
        learns: Tensor,
    ) -> tuple[dict[int, vectors.Part], dict[int, Shrink]]:
        """The gradients by slot after damping, and the maps that damped them.

        `squared_norms` and `slopes` have an entry for every slot. No state changes unless `learns`
        is true.
        """
        if not self._directions:
            return gradients, {}
        # The offset gives a y of zeros a direction to start from, and is too short to be damped.
        directions = [
            backend.read(y) + y.shape[0] ** -1.5 * START for y in self._directions.values()
        ]
        share = backend.sqrt(backend.squared_norms(directions, self._dtype))
        rest = backend.maximum(1 - share, 0) / self._others
        squared_norms = backend.taken(squared_norms, self._slots)
        learns = learns & (squared_norms > TINY)
        least = backend.maximum(self.oversized(backend.taken(slopes, self._slots), learns), FLOOR)
        kept = backend.minimum(backend.maximum(backend.sqrt(rest / share), least), 1)
        factors = (1 - kept) / (share * share), WEIGHT / (share * squared_norms), learns
        scalars = [backend.unstack(backend.computed_once(factor)) for factor in factors]

        damped, shrinks = dict(gradients), {}
        columns = zip(self._directions, directions, *scalars, strict=True)
        for slot, y, removed, weight, learned in columns:
            if slot in gradients:
                gradient = vectors.dense(gradients[slot], backend.read(self._weights[slot]))
                matrix = backend.reshape(backend.cast(gradient, self._dtype), self._shapes[slot])
                along = backend.matmul(y, matrix, transpose_left=True)
                image = backend.matmul(matrix, along, transpose_right=True)
                shrinks[slot] = Shrink(y, y * removed)
                matrix = backend.minus_outer(matrix, shrinks[slot].removed, along)
                damped[slot] = backend.reshape(matrix, tuple(gradient.shape))
                self._directions[slot].assign(
                    where(
                        learned,
                        (1 - WEIGHT) * y + weight * image,
                        backend.read(self._directions[slot]),
                    )
                )
        return damped, shrinks

    def oversized(self, slopes: Tensor, learns: Tensor) -> Tensor:
        """Return nearly 1 for a kernel that all recent batches would shrink, else nearly 0."""
        old = backend.read(self._slopes)
        new = where(learns, step_size.recent(old, backend.stack([slopes, abs(slopes)])), old)
        self._slopes.assign(new)
        return where(new[0] > 0, new[0] / new[1], 0) ** SLOPE_POWER


def shrunk(tensor: Tensor, shrink: Shrink | None) -> Tensor:
    if shrink is None:
        return tensor
    y, removed = shrink
    matrix = backend.reshape(backend.cast(tensor, y.dtype), (y.shape[0], -1))
    matrix = backend.minus_outer(matrix, removed, backend.matmul(y, matrix, transpose_left=True))
    return backend.reshape(matrix, tuple(tensor.shape))
