"""What a step shows of each tensor.

The samples of all tensors are the rows of one matrix, so the rule costs the same few operations
however many tensors there are.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors
from keras_adasgd.core.layout import SAMPLE, Layout
from keras_adasgd.core.moments import BySlot


class Observation(NamedTuple):
    """An entry or a row for each tensor.

    Attributes:
        weights: A sample of the tensor's entries. `gradients` has the same sample of its gradient.
        squared_norms: ‖g‖², for its whole gradient g.
        radial_slopes: ⟨g, w⟩, for the whole of a kernel w.
    """

    weights: Tensor
    gradients: Tensor
    squared_norms: Tensor
    radial_slopes: Tensor

    def scaled(self, factor: Tensor) -> "Observation":
        """As if the gradients had been multiplied by this factor."""
        norms, slopes = factor**2 * self.squared_norms, factor * self.radial_slopes
        return Observation(self.weights, factor * self.gradients, norms, slopes)


def observe(
    gradients: Mapping[int, vectors.Part], weights: BySlot[Tensor], layout: Layout
) -> Observation:
    dtype, sloped = layout.dtype, {*layout.kernels} - {*layout.tables}

    def sample(tensor: vectors.Part | None, slot: int) -> Tensor:
        if tensor is None or 0 in vectors.values_of(tensor).shape:
            return backend.constant(np.zeros(SAMPLE), dtype)
        return backend.cast(backend.gathered(tensor, layout.places[slot]), dtype)

    def row(slot: int) -> Observation:
        gradient, weight = gradients.get(slot), weights[slot]
        norm = slope = backend.zero(dtype, weight)
        if gradient is not None:
            norm = vectors.squared_norm([gradient], dtype)
            slope = vectors.inner([gradient], [weight], dtype) if slot in sloped else slope
        return Observation(sample(weight, slot), sample(gradient, slot), norm, slope)

    fields = map(backend.stack, zip(*map(row, range(len(layout.shapes))), strict=True))
    return Observation._make(backend.maybe_numpy(backend.fusion_barrier(each)) for each in fields)


def root_mean_square(rows: Tensor) -> Tensor:
    return backend.sqrt(backend.row_means(rows * rows))
