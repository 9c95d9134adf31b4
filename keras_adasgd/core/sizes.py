"""What kind of tensor each weight is, and how large it is, from a sample of its entries.

The samples of all tensors are the rows of one matrix, so the rule costs the same few operations
however many tensors there are. Small tensors of one shape are stacked for the same reason. The
sampled entries and `matrix_shape` are part of the saved format.
"""

import collections
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors, where
from keras_adasgd.core.constants import Constants

# A sample consists of this many blocks of four entries, where two rows cross two columns.
BLOCKS = 64
SAMPLE = 4 * BLOCKS
# Up to this many entries, copying a tensor into a stack costs less than operations of its own.
SMALL = 2**14
# An axis shorter than this has too few entries to show a spread.
SHORTEST_AXIS = 8
# Keras's names for weights that act on a layer's output. They are no kernels, whatever their shape.
VECTORS = ("bias", "beta", "gamma")
# Keras's names for weights that are not linear maps, whatever their shape. A step uses few of an
# embedding's rows, and rotating them all would cost more than the rest of the step.
NOT_MATRICES = ("bias", "embeddings")


def matrix_shape(variable: Variable) -> tuple[int, int] | None:
    """Split the axes into rows and columns, at the place that comes closest to a square.

    This sets a kernel's inputs against its outputs, with no need to know its layer: a convolution's
    (height, width, in) against (out), attention's query (in) against (heads, size), and its output
    (heads, size) against (out). None for a vector.
    """
    shape = tuple(variable.shape)
    if len(shape) < 2 or 0 in shape or variable.name.partition(":")[0] in NOT_MATRICES:
        return None
    splits = ((math.prod(shape[:axis]), math.prod(shape[axis:])) for axis in range(1, len(shape)))
    return min(splits, key=max)


class Layout:
    """Takes the sample, and knows what kind of tensor each of its rows is from.

    Attributes:
        is_kernel: Whether the tensor has two axes or more, and is not a bias.
        kernels: The indices of those tensors, and `tables` those of the embeddings among them.
        has_slope: Whether its ⟨g, w⟩ is measured. That holds for all kernels but embeddings, for
            which it would take another pass over the whole table.
        entries: The number of entries of each tensor.
        mean_weights: The weights that average a vector over the kernels, or over all tensors if
            there are no kernels.
        matrices: The shape of each weight that is a matrix with several rows, by its index.
            `matrix_slots` has those indices as a vector, and `other_rows` their rows less one.
        matrix_groups: The indices of matrices that are damped together. `to_groups` brings a vector
            with an entry for each matrix into their order, and `from_groups` brings it back.
    """

    def __init__(self, variables: Sequence[Variable], size_of_zeros: float) -> None:
        dtype = self.dtype = vectors.wide_dtype(variables)
        shapes = [tuple(variable.shape) for variable in variables]
        names = np.array([variable.name.partition(":")[0] for variable in variables])
        counts = np.array([math.prod(shape) for shape in shapes])
        learns = (counts > 0) & [not keras_private.is_overwritten_by_gradient(v) for v in variables]
        is_kernel = learns & [len(shape) > 1 for shape in shapes] & ~np.isin(names, VECTORS)
        is_vector = learns & ~is_kernel & (counts > 1)
        typical = next(kind for kind in (is_kernel, learns, ~learns) if kind.any())
        sides = np.array([_sides(shape) for shape in shapes])
        as_matrix = np.array([matrix_shape(v) or _sides(v.shape)[::-1] for v in variables]).clip(1)
        inputs, longer = as_matrix[:, 0], as_matrix.max(1)

        def kept(array: np.ndarray, dtype: str = dtype) -> Tensor:
            return backend.kept(np.asarray(array, dtype), backend.read(variables[0]))

        is_table = is_kernel & (names == "embeddings")
        self.kernels, self.tables = (np.flatnonzero(v).tolist() for v in (is_kernel, is_table))
        self.kernel_entries = int(counts[is_kernel].sum())
        self.observe = Observer(variables, {*self.kernels} - {*self.tables})
        self.has_slope = kept(is_kernel & ~is_table, "bool")
        self.entries = kept(np.maximum(counts, 1))
        self.mean_weights = kept(typical / typical.sum())
        self.shapes, folded = shapes, enumerate(map(matrix_shape, variables))
        self.matrices = {slot: shape for slot, shape in folded if shape and shape[0] > 1}
        self.matrix_slots = kept(np.array([*self.matrices]), "int32")
        self.other_rows = kept(np.array([rows - 1 for rows, _ in self.matrices.values()]))
        kinds = {slot: (shape, variables[slot].dtype) for slot, shape in self.matrices.items()}
        self.matrix_groups = _grouped(kinds, shapes)
        back = np.argsort([slot for slots in self.matrix_groups for slot in slots])
        self.from_groups, self.to_groups = kept(back, "int32"), kept(np.argsort(back), "int32")
        self._typical = kept(np.flatnonzero(typical), "int32")
        self.is_kernel, self._is_table = kept(is_kernel, "bool"), kept(is_table, "bool")
        self._vector_weights = kept(is_vector / max(is_vector.sum(), 1))
        self._is_long = kept(sides >= SHORTEST_AXIS, "bool")
        self._is_small_kernel = kept(is_kernel & (sides.max(1) < SHORTEST_AXIS), "bool")
        # This is a little below the spread of Glorot's initializer, whichever side the inputs are.
        self._usual = kept(longer**-0.5)
        # A kernel of zeros has yet to grow to the size at which LeCun's initializer starts it. One
        # with a single row, such as a class token, has no inputs to count.
        grown = np.where(inputs > 1, inputs, longer) ** -0.5
        self._if_zero = kept(np.where(is_kernel, grown, size_of_zeros))

    def sizes(
        self, sample: Tensor, squared_norms: Tensor, constants: Constants
    ) -> tuple[Tensor, Tensor]:
        """Each tensor's size, and the typical one: the median of the kernels'.

        A tensor's entries may show its unit, or only what its initializer chose. Its effect on the
        loss, size × ‖g‖, does not depend on units, so the gradient decides between the two.
        """
        norms = backend.sqrt(squared_norms)
        own, is_zero = self._own_sizes(sample, constants.small_share)
        effect = -backend.least(where(self.mean_weights > 0, -own * norms, 0))
        allowed = where(effect > 0, constants.most_gain * effect / norms, own)

        # A kernel grows by that factor, or to the largest effect. Both at once ruin a sine network.
        most = backend.maximum(constants.most_gain * own, effect / norms)
        kernels = backend.minimum(where(most < allowed, most, allowed), self._usual)
        kernels = where(self.is_kernel, backend.maximum(own, kernels), own)
        ranked, count = backend.sorted_at(kernels, self._typical), self._typical.shape[0]
        typical = backend.sqrt(ranked[(count - 1) // 2]) * backend.sqrt(ranked[count // 2])
        # An embedding is a layer's output, like a bias, so a small one needs no shorter steps.
        kernels = where(self._is_table, backend.maximum(kernels, typical), kernels)
        lower, upper = backend.minimum(own, typical), backend.maximum(own, typical)
        others = where(is_zero, typical, backend.minimum(backend.maximum(allowed, lower), upper))
        return where(self.is_kernel, kernels, others), typical

    def untrained_share(self, sample: Tensor) -> Tensor:
        """The share of the vectors whose entries are all equal, as no training leaves them."""
        is_level = backend.row_means(abs(sample - sample[:, :1])) == 0
        return backend.total(backend.cast(is_level, self.dtype) * self._vector_weights)

    def _own_sizes(self, sample: Tensor, small_share: float) -> tuple[Tensor, Tensor]:
        """The size that each tensor's entries show, and whether they are all zero."""
        blocks = backend.reshape(sample, (-1, 2, 2, BLOCKS))
        gaps = backend.stack([blocks[:, 0] - blocks[:, 1], blocks[:, :, 0] - blocks[:, :, 1]], 1)
        # Differences within a column or a row leave out an offset that all of it shares.
        spreads = root_mean_square(backend.reshape(gaps, (-1, 2, 2 * BLOCKS))) / math.sqrt(2)
        spread = backend.least(where(self._is_long & (spreads > 0), spreads, math.inf))
        smallest = backend.least(where(sample != 0, abs(sample), math.inf))
        magnitude = where(self._is_small_kernel, root_mean_square(sample), small_share * smallest)
        is_zero = smallest == math.inf
        return where(is_zero, self._if_zero, where(spread < math.inf, spread, magnitude)), is_zero


def root_mean_square(rows: Tensor) -> Tensor:
    return backend.sqrt(backend.row_means(rows * rows))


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
        groups = _grouped(kinds, self._shapes)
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
            backend.reshape(_stacked(each, self._shapes[first], self._dtype), (count, -1))
            for each in ([weights[slot] for slot in slots], parts)
        )
        samples = (backend.gathered(each, self._places[first]) for each in (w, g))
        of_weights, of_gradients = (backend.reshape(each, (count, SAMPLE)) for each in samples)
        norms = backend.row_sums(g * g)
        has_slopes = first in self._slope_slots
        slopes = backend.row_sums(g * w) if has_slopes else backend.zeros_like(norms)
        return Observation(of_weights, of_gradients, norms, slopes)


def _grouped(kinds: Mapping[int, Hashable], shapes: Sequence[tuple[int, ...]]) -> list[list[int]]:
    """Group these slots. Small tensors of one kind and shape go together, and others stay alone."""
    groups = collections.defaultdict[Hashable, list[int]](list)
    for slot, kind in kinds.items():
        groups[(kind, shapes[slot]) if 0 < math.prod(shapes[slot]) <= SMALL else slot].append(slot)
    return list(groups.values())


def _stacked(parts: Sequence[vectors.Part], shape: Sequence[int], dtype: str) -> Tensor:
    return backend.cast(backend.stack([vectors.dense(part, shape) for part in parts]), dtype)


def _sides(shape: Sequence[int]) -> tuple[int, int]:
    """The columns of a tensor are its last axis, and the rows are all the others."""
    return math.prod(shape[:-1]), shape[-1] if len(shape) else 1


def _places(shape: tuple[int, ...]) -> np.ndarray:
    """The flat indices of the sample. Multiples of two irrational numbers spread them evenly."""
    rows, columns = (max(side, 1) for side in _sides(shape))

    def pairs(length: int, stride: float) -> np.ndarray:
        first = (np.arange(BLOCKS) * stride % 1 * length).astype("int64")
        return np.stack([first, (first + length // 2) % length])

    chosen = pairs(rows, math.sqrt(2))[:, None] * columns + pairs(columns, (math.sqrt(5) - 1) / 2)
    return chosen.reshape(-1)
