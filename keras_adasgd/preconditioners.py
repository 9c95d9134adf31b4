"""The inner product of the paper's Hilbert space: maps from derivatives f′ to directions H⁻¹f′."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import keras
import numpy as np

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable

Preconditioner: TypeAlias = Callable[[list[Tensor]], Sequence[Tensor]]

RMS_MEMORY = 1000  # Steps, as with Adam's β₂ = 0.999.
# A share of the gradient's root mean square, so that the loss's scale does not matter.
RMS_EPSILON = 1e-4
PROBES = 4


def rms(
    mean_squares: Sequence[Tensor], gradients: vectors.Vector, squared_norm: Tensor, count: Tensor
) -> tuple[list[Tensor], list[vectors.Part]]:
    """H = diag(√v + ε), with v the mean of the squared gradients, this one being the `count`-th.

    Returns:
        The new v, and H⁻¹ times the gradients.
    """
    weight = 1 / backend.minimum(count, RMS_MEMORY)
    size = sum(math.prod(tensor.shape) for tensor in mean_squares)
    epsilon = RMS_EPSILON * backend.sqrt(squared_norm / size)

    def one(old: Tensor, gradient: vectors.Part) -> tuple[Tensor, vectors.Part]:
        gradient = vectors.mapped(vectors.widened, gradient)
        square = vectors.mapped(lambda values: values * values, gradient)
        new = vectors.added(vectors.scaled(old, 1 - weight), vectors.scaled(square, weight))
        root = backend.sqrt(vectors.matching(gradient, new)) + backend.cast(epsilon, new.dtype)
        return new, vectors.mapped(lambda values: values / root, gradient)

    pairs = [one(old, gradient) for old, gradient in zip(mean_squares, gradients, strict=True)]
    return [new for new, _ in pairs], [direction for _, direction in pairs]


def apply(preconditioner: Preconditioner, derivatives: list[Tensor]) -> list[Tensor]:
    """Call the user's preconditioner, and check the form of its answer."""
    directions = preconditioner(list(derivatives))
    expected = [tuple(derivative.shape) for derivative in derivatives]
    shapes = None
    if isinstance(directions, list | tuple):
        shapes = [tuple(getattr(direction, "shape", ())) for direction in directions]
    if shapes != expected:
        raise ValueError(
            f"`preconditioner` must return a list of tensors of the shapes it was given, "
            f"{expected}, but returned {type(directions).__name__ if shapes is None else shapes}."
        )
    return [
        keras.ops.convert_to_tensor(direction, vectors.dtype_of(derivative))
        for direction, derivative in zip(directions, derivatives, strict=True)
    ]


def check_positive(preconditioner: Preconditioner, variables: Sequence[Variable]) -> None:
    """Try a few random vectors. What they miss shows in training, as skipped batches."""
    generator = np.random.default_rng(0)
    for _ in range(PROBES):
        probe = [
            keras.ops.convert_to_tensor(
                generator.standard_normal(tuple(variable.shape)), vectors.dtype_of(variable)
            )
            for variable in variables
        ]
        product = vectors.inner(probe, apply(preconditioner, probe), vectors.wide_dtype(variables))
        if not 0 < (value := float(keras.ops.convert_to_numpy(product))) < math.inf:
            raise ValueError(
                f"`preconditioner` is not positive definite: ⟨r, H⁻¹r⟩ = {value:.3g} for a random "
                "vector r. It must apply the inverse of a symmetric, positive definite H. Check "
                "its sign, and add a multiple of the identity to an H that is singular."
            )
