"""The gradient in an inner product of the user's: the paper's Hilbert space."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import keras
import numpy as np

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.descents.base import Descent, Gradient, Heading, Store
from keras_adasgd.descents.plain import Along

# Maps the derivatives f′ to the directions H⁻¹f′.
Preconditioner: TypeAlias = Callable[[list[Tensor]], Sequence[Tensor]]

PROBES = 4


class Preconditioned(Descent):
    def __init__(self, preconditioner: Preconditioner) -> None:
        self._preconditioner = preconditioner

    def check(self, variables: Sequence[Variable]) -> None:
        """Try a few random vectors. What they miss shows in training, as skipped batches."""
        generator = np.random.default_rng(0)
        for _ in range(PROBES):
            probe = [
                keras.ops.convert_to_tensor(
                    generator.standard_normal(tuple(variable.shape)), vectors.dtype_of(variable)
                )
                for variable in variables
            ]
            product = vectors.inner(probe, self._applied(probe), vectors.wide_dtype(variables))
            if not 0 < (value := float(keras.ops.convert_to_numpy(product))) < math.inf:
                raise ValueError(
                    f"`preconditioner` is not positive definite: ⟨r, H⁻¹r⟩ = {value:.3g} for a "
                    "random vector r. It must apply the inverse of a symmetric, positive definite "
                    "H. Check its sign, and add a multiple of the identity to an H that is "
                    "singular."
                )

    def build(self, store: Store) -> None:
        self._variables = list(store.weights)

    def admit(self, gradient: Gradient) -> Heading:
        # The user is given a derivative for every variable: zeros where the loss has none.
        given = dict(zip(gradient.slots, gradient.parts, strict=True))
        derivatives = [
            vectors.dense(given[slot], backend.read(variable))
            if slot in given
            else backend.zeros_like(backend.read(variable))
            for slot, variable in enumerate(self._variables)
        ]
        directions = self._applied(derivatives)
        return Along([directions[slot] for slot in gradient.slots])

    def _applied(self, derivatives: list[Tensor]) -> list[Tensor]:
        """Call the user's preconditioner, and check the form of its answer."""
        directions = self._preconditioner(list(derivatives))
        expected = [tuple(derivative.shape) for derivative in derivatives]
        shapes = None
        if isinstance(directions, list | tuple):
            shapes = [tuple(getattr(direction, "shape", ())) for direction in directions]
        if shapes != expected:
            returned = type(directions).__name__ if shapes is None else shapes
            raise ValueError(
                f"`preconditioner` must return a list of tensors of the shapes it was given, "
                f"{expected}, but returned {returned}."
            )
        return [
            keras.ops.convert_to_tensor(direction, vectors.dtype_of(derivative))
            for direction, derivative in zip(directions, derivatives, strict=True)
        ]
