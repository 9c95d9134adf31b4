"""What a step looks at: a sample of each weight and of its gradient, and two sums over all of it.

The samples of all tensors are the rows of one matrix, so the rule costs the same few operations
however many tensors there are. Small tensors of one shape are stacked for the same reason. The
sampled entries are part of the saved format.
"""

import collections
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, vectors

# A sample consists of this many blocks of four entries, where two rows cross two columns.
BLOCKS = 64
SAMPLE = 4 * BLOCKS
# Up to this many entries, copying a tensor into a stack costs less than operations of its own.
SMALL = 2**14


class Observation(NamedTuple):
    """What one step shows of the weight tensors, with an entry or a row for each.

    Attributes:
        weights: A sample of the tensor's entries. `gradients` has the same sample of its gradient.
        squared_norms: ‖g‖², for its whole gradient g.
        radial_slopes: ⟨g, w⟩, for the whole of a kernel w.
    """

    weights: Tensor
    gradients: Tensor
    squared_norms: Tensor
    radial_slopes: Tensor


class Observer:
    """Makes observations of these variables, with slopes for those in `slope_slots`."""

    def __init__(self, variables: Sequence[Variable], slope_slots: Collection[int]) -> None:
        self._dtype, self._slope_slots = vectors.wide_dtype(variables), slope_slots
        self._shapes = [tuple(variable.shape) for variable in variables]
        kinds = {s: (v.dtype, s in slope_slots) for s, v in enumerate(variables)}
        groups = grouped(kinds, self._shapes)
        self._singles = [slots[0] for slots in groups if len(slots) == 1]
        self._stacks = [slots for slots in groups if len(slots) > 1]
        order = np.argsort([*self._singles, *(slot for slots in self._stacks for slot in slots)])
        self._order = backend.kept(order.astype("int32"), backend.read(variables[0]))
        self._places = {}
        for first, *others in groups:
            flat, shape = _places(self._shapes[first]), self._shapes[first]
            if others:
                shape = 1 + len(others), math.prod(shape)
                flat = (flat + shape[1] * np.arange(shape[0])[:, None]).reshape(-1)
            self._places[first] = backend.places(flat, shape, variables[first])

    def __call__(
        self, gradients: Mapping[int, vectors.Part], weights: Sequence[Tensor]
    ) -> Observation:
        singles = [self._of_one(slot, gradients.get(slot), weights[slot]) for slot in self._singles]
        parts = [self._of_stack(slots, gradients, weights) for slots in self._stacks]
        if singles:
            parts.insert(0, Observation._make(map(backend.stack, zip(*singles, strict=True))))
        fields = (backend.joined(field) for field in zip(*parts, strict=True))
        return Observation._make(
            backend.taken(backend.small(backend.computed_once(f)), self._order) for f in fields
        )

    def _of_one(self, slot: int, gradient: vectors.Part | None, weight: Tensor) -> Observation:
        def sample(tensor: vectors.Part | None) -> Tensor:
            if tensor is None or 0 in vectors.values_of(tensor).shape:
                return backend.constant(np.zeros(SAMPLE), self._dtype)
            return backend.cast(backend.gathered(tensor, self._places[slot]), self._dtype)

        norm = slope = backend.zero(self._dtype, weight)
        if gradient is not None:
            norm = vectors.squared_norm([gradient], self._dtype)
            if slot in self._slope_slots:
                slope = vectors.inner([gradient], [weight], self._dtype)
        return Observation(sample(weight), sample(gradient), norm, slope)

    def _of_stack(
        self, slots: list[int], gradients: Mapping[int, vectors.Part], weights: Sequence[Tensor]
    ) -> Observation:
        first, count = slots[0], len(slots)
        parts = [gradients[s] if s in gradients else backend.zeros_like(weights[s]) for s in slots]
        w, g = (
            backend.reshape(stacked(each, self._shapes[first], self._dtype), (count, -1))
            for each in ([weights[slot] for slot in slots], parts)
        )
        samples = (backend.gathered(each, self._places[first]) for each in (w, g))
        of_weights, of_gradients = (backend.reshape(each, (count, SAMPLE)) for each in samples)
        norms = backend.row_sums(g * g)
        has_slopes = first in self._slope_slots
        slopes = backend.row_sums(g * w) if has_slopes else backend.zeros_like(norms)
        return Observation(of_weights, of_gradients, norms, slopes)


def grouped(kinds: Mapping[int, Hashable], shapes: Sequence[tuple[int, ...]]) -> list[list[int]]:
    """Group these slots. Small tensors of one kind and shape go together, and others stay alone."""
    groups = collections.defaultdict[Hashable, list[int]](list)
    for slot, kind in kinds.items():
        groups[(kind, shapes[slot]) if 0 < math.prod(shapes[slot]) <= SMALL else slot].append(slot)
    return list(groups.values())


def stacked(parts: Sequence[vectors.Part], shape: Sequence[int], dtype: str) -> Tensor:
    return backend.cast(backend.stack([vectors.dense(part, shape) for part in parts]), dtype)


def rows_and_columns(shape: Sequence[int]) -> tuple[int, int]:
    """The columns of a tensor are its last axis, and the rows are all the others."""
    return math.prod(shape[:-1]), shape[-1] if len(shape) else 1


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """The flat indices of the sample. Multiples of two irrational numbers spread them evenly."""
    rows, columns = (max(side, 1) for side in rows_and_columns(shape))

    def pairs(length: int, stride: float) -> np.ndarray:
        first = (np.arange(BLOCKS) * stride % 1 * length).astype("int64")
        return np.stack([first, (first + length // 2) % length])

    chosen = pairs(rows, math.sqrt(2))[:, None] * columns + pairs(columns, (math.sqrt(5) - 1) / 2)
    return chosen.reshape(-1)
