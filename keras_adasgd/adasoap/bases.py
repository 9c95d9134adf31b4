"""The eigenbases of one kernel's gradients, by its rows and by its columns."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.adaadam import folding
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.common import vectors

# Added to a factor of trace 1, so that directions which no gradient has had stay as they are. It
# is well above float32's rounding, which would otherwise choose them.
JITTER = 1e-5


class Side(NamedTuple):
    """The rows (axis 0) or the columns (axis 1) of a weight's matrix G.

    Attributes:
        factor: The mean of G Gᵀ, or of Gᵀ G.
        basis: Its eigenvectors Q at the last refresh, as columns.
    """

    axis: int
    factor: keras.Variable
    basis: keras.Variable


class Bases:
    """The coordinates in which a weight's moments are kept. Without `sides`, nothing is rotated."""

    def __init__(self, optimizer: keras.Optimizer, weight: Variable, longest_side: int) -> None:
        self._shape = folding.matrix_shape(weight) or ()

        def square(length: int, name: str, initializer: str) -> keras.Variable:
            # With the weight's name in it, a layout for the weight would match this too.
            name, dtype = f"{name}_{len(optimizer.variables)}", vectors.wide_dtype([weight])
            return optimizer.add_variable((length, length), initializer, dtype, name=name)

        # The longer comes first. That order is part of the saved format.
        self.sides = [
            Side(axis, square(length, "factor", "zeros"), square(length, "basis", "identity"))
            for axis, length in sorted(enumerate(self._shape), key=lambda pair: -pair[1])
            if 1 < length <= longest_side
        ]

    def enter(self, part: Tensor) -> Tensor:
        for side in self.sides:
            part = self._rotated(part, backend.read(side.basis), side)
        return part

    def leave(self, part: Tensor) -> Tensor:
        for side in self.sides:
            part = self._rotated(part, backend.read(side.basis), side, back=True)
        return part

    def observe(self, gradient: Tensor, weight: Tensor) -> None:
        """Add the gradient to the factors' moving averages, with this weight."""
        matrix = backend.reshape(gradient, self._shape)
        for side in self.sides:
            rows = side.axis == 0
            square = backend.product(matrix, matrix, transpose_left=not rows, transpose_right=rows)
            side.factor.assign(vectors.blended(backend.read(side.factor), square, weight))

    def carried(self, mean: Tensor, mean_square: Tensor, new: Sequence[Tensor]) -> list[Tensor]:
        """The two moments in these new bases, one for each side."""
        for side, basis in zip(self.sides, new, strict=True):
            change = backend.product(backend.read(side.basis), basis, transpose_left=True)
            mean = self._rotated(mean, change, side)
            # This is exact if the entries are uncorrelated, which is the aim of the old basis.
            mean_square = self._rotated(mean_square, change * change, side)
        return [mean, mean_square]

    def _rotated(self, tensor: Tensor, by: Tensor, side: Side, *, back: bool = False) -> Tensor:
        """Qᵀ G or G Q, or the way back."""
        matrix = backend.reshape(tensor, self._shape)
        if side.axis == 0:
            matrix = backend.product(by, matrix, transpose_left=not back)
        else:
            matrix = backend.product(matrix, by, transpose_right=back)
        return backend.reshape(matrix, tuple(tensor.shape))


def improved(sides: Sequence[Side]) -> list[Tensor]:
    """Return a new basis for each side. Sides of equal length are stacked, to compile less."""
    groups = collections.defaultdict(list)
    new: dict[int, Tensor] = {}
    for index, side in enumerate(sides):
        groups[side.basis.shape[0], side.basis.dtype].append(index)
    for indices in groups.values():
        bases = backend.stack([backend.read(sides[index].basis) for index in indices])
        factors = backend.stack([backend.read(sides[index].factor) for index in indices])
        new |= dict(zip(indices, backend.unstack(iterated(bases, factors)), strict=True))
    return [new[index] for index in range(len(sides))]


def iterated(bases: Tensor, factors: Tensor) -> Tensor:
    """One step of orthogonal iteration on stacks of matrices, where its result is finite.

    Unlike an eigensolver, QR has nothing to converge and accepts any rank. Under TensorFlow's XLA
    it is also forty times as fast.
    """
    image = (
        backend.product(factors / backend.traces(factors)[:, None, None], bases) + JITTER * bases
    )
    eigenvalues = backend.column_sums(bases * image)
    new = backend.orthonormalized(backend.columns_by_falling(eigenvalues, image))
    is_sound = backend.isfinite(backend.row_means(backend.column_sums(image + new)))
    return backend.where(is_sound[:, None, None], new, bases)
