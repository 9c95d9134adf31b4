"""What kind of tensor each weight is, and how large it is, from a sample of its entries.

`matrix_shape` is part of the saved format.
"""

import math
from collections.abc import Sequence

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors, where
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.observation import BLOCKS, Observer, grouped, rows_and_columns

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
        sides = np.array([rows_and_columns(shape) for shape in shapes])
        as_matrix = np.array(
            [matrix_shape(v) or rows_and_columns(v.shape)[::-1] for v in variables]
        ).clip(1)
        inputs, longer = as_matrix[:, 0], as_matrix.max(1)

        def kept(array: np.ndarray, dtype: str = dtype) -> Tensor:
            return backend.kept(np.asarray(array, dtype), backend.read(variables[0]))

        is_table = is_kernel & (names == "embeddings")
        self.observe = Observer(variables, set(np.flatnonzero(is_kernel & ~is_table).tolist()))
        self.has_slope = kept(is_kernel & ~is_table, "bool")
        self.entries = kept(np.maximum(counts, 1))
        self.mean_weights = kept(typical / typical.sum())
        self.shapes, folded = shapes, enumerate(map(matrix_shape, variables))
        self.matrices = {slot: shape for slot, shape in folded if shape and shape[0] > 1}
        self.matrix_slots = kept(np.array([*self.matrices]), "int32")
        self.other_rows = kept(np.array([rows - 1 for rows, _ in self.matrices.values()]))
        kinds = {slot: (shape, variables[slot].dtype) for slot, shape in self.matrices.items()}
        self.matrix_groups = grouped(kinds, shapes)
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

        kernels = backend.maximum(own, backend.minimum(allowed, self._usual))
        kernels = where(self.is_kernel, kernels, own)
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
