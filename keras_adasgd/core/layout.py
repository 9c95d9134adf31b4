"""What kind of tensor each weight is, and which of its entries are sampled.

Those entries and `matrix_shape` are part of the saved format.
"""

import math
from collections.abc import Sequence

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors

# A sample consists of this many blocks of four entries, where two rows cross two columns.
BLOCKS = 64
SAMPLE = 4 * BLOCKS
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
    """Facts about the weights. Most are vectors with an entry for each.

    Attributes:
        is_kernel: Whether the tensor has two axes or more, and is not a bias.
        kernels: The slots of those tensors, and `tables` those of the embeddings among them.
        has_slope: Whether its ⟨g, w⟩ is measured. That holds for all kernels but embeddings, for
            which it would take another pass over the whole table.
        entries: The number of entries of each tensor.
        mean_weights: The weights that average a vector over the kernels, or over all tensors if
            there are no kernels.
        matrix_shapes: Each weight's `matrix_shape`.
        damped: The slots of the matrices with several rows. `damped_slots` has them as a vector,
            and `other_rows` their rows less one.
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

        def constant(array: np.ndarray, dtype: str = dtype) -> Tensor:
            return backend.step_constant(np.asarray(array, dtype), backend.read(variables[0]))

        is_table = is_kernel & (names == "embeddings")
        self.kernels, self.tables = (np.flatnonzero(v).tolist() for v in (is_kernel, is_table))
        self.kernel_entries = int(counts[is_kernel].sum())
        self.places = [backend.places(_places(tuple(v.shape)), v) for v in variables]
        self.wide_dtypes = [vectors.wide_dtype([variable]) for variable in variables]
        self.has_slope = constant(is_kernel & ~is_table, "bool")
        self.entries = constant(np.maximum(counts, 1))
        self.mean_weights = constant(typical / typical.sum())
        self.shapes, self.matrix_shapes = shapes, list(map(matrix_shape, variables))
        self.damped = [slot for slot, m in enumerate(self.matrix_shapes) if m and m[0] > 1]
        self.damped_slots = constant(np.array(self.damped), "int32")
        self.other_rows = constant(inputs[self.damped] - 1)
        self.typical_slots = constant(np.flatnonzero(typical), "int32")
        self.is_kernel, self.is_table = constant(is_kernel, "bool"), constant(is_table, "bool")
        self.vector_weights = constant(is_vector / max(is_vector.sum(), 1))
        self.is_long_axis = constant(sides >= SHORTEST_AXIS, "bool")
        self.is_small_kernel = constant(is_kernel & (sides.max(1) < SHORTEST_AXIS), "bool")
        # This is a little below the spread of Glorot's initializer, whichever side the inputs are.
        self.usual_sizes = constant(longer**-0.5)
        # A kernel of zeros has yet to grow to the size at which LeCun's initializer starts it. One
        # with a single row, such as a class token, has no inputs to count.
        grown = np.where(inputs > 1, inputs, longer) ** -0.5
        self.sizes_if_zero = constant(np.where(is_kernel, grown, size_of_zeros))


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
