"""Inner products in which to take the gradient: the paper's Hilbert space."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, vectors
from keras_adasgd.optimizers.records import add_slot

# Maps the derivatives f′ to the directions H⁻¹f′.
Preconditioner: TypeAlias = Callable[[list[Tensor]], Sequence[Tensor]]

PROBES = 4
MEMORY = 1000  # The memory of the mean square in steps, as with Adam's β₂ = 0.999.
# A share of the gradient's root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-4


class Gradient(NamedTuple):
    """A batch's derivative f′.

    Attributes:
        slots: For each part, its index in the lists of slots. A step may leave weights out.
        usable: If false, the parts may hold NaN, and no slot may change.
        age: The number of earlier gradients that are of the same scale.
    """

    parts: vectors.Vector
    slots: Sequence[int]
    usable: Tensor
    age: Tensor
    squared_norm: Tensor


class Euclidean:
    """H is the identity. The other preconditioners subclass this one."""

    def check(self, variables: Sequence[Variable]) -> None:
        """Raise if it cannot serve these weights. Nothing has been built yet."""

    def build(self, optimizer: keras.Optimizer, variables: Sequence[Variable]) -> None:
        """Make the slots. Their order is part of the saved format."""

    def directions(self, gradient: Gradient) -> vectors.Vector:
        """H⁻¹f′."""
        return gradient.parts


class RootMeanSquare(Euclidean):
    """H = diag(√v + ε), with v the mean of the squared gradients."""

    def build(self, optimizer: keras.Optimizer, variables: Sequence[Variable]) -> None:
        self._mean_squares = [add_slot(optimizer, v, "mean_square") for v in variables]

    def directions(self, gradient: Gradient) -> vectors.Vector:
        slots = [self._mean_squares[slot] for slot in gradient.slots]
        count = backend.cast(gradient.age, gradient.squared_norm.dtype) + 1
        weight = 1 / backend.minimum(count, MEMORY)
        epsilon = RELATIVE_EPSILON * backend.sqrt(gradient.squared_norm / vectors.entries(slots))

        def one(slot: Variable, part: vectors.Part) -> tuple[Tensor, vectors.Part]:
            part = vectors.mapped(vectors.widened, part)
            new = vectors.blended_square(backend.read(slot), part, weight)
            return new, vectors.over_root(part, new, epsilon)

        mean_squares, directions = zip(*map(one, slots, gradient.parts), strict=True)
        backend.assign_if(gradient.usable, slots, mean_squares.__getitem__)
        return directions


class OfTheUser(Euclidean):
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

    def build(self, optimizer: keras.Optimizer, variables: Sequence[Variable]) -> None:
        self._variables = list(variables)

    def directions(self, gradient: Gradient) -> vectors.Vector:
        # The user is given a derivative for every variable: zeros where the loss has none.
        given = dict(zip(gradient.slots, gradient.parts, strict=True))
        derivatives = [
            vectors.dense(given[slot], variable.shape)
            if slot in given
            else backend.zeros_like(backend.read(variable))
            for slot, variable in enumerate(self._variables)
        ]
        directions = self._applied(derivatives)
        return [directions[slot] for slot in gradient.slots]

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


def chosen(preconditioner: Any) -> Euclidean:
    if preconditioner is None:
        return Euclidean()
    if isinstance(preconditioner, str) and preconditioner == "rms":
        return RootMeanSquare()
    if callable(preconditioner) and not isinstance(preconditioner, type):
        return OfTheUser(preconditioner)
    raise ValueError(
        '`preconditioner` must be None, "rms", or a callable that maps the list of derivatives to '
        f"H⁻¹ times them, not {preconditioner!r}."
    )


def serialized(preconditioner: Any) -> Any:
    if preconditioner is None or isinstance(preconditioner, str):
        return preconditioner
    name = getattr(preconditioner, "__name__", None)
    if not hasattr(preconditioner, "get_config") and name in (None, "<lambda>"):
        raise ValueError(
            f"The preconditioner {preconditioner!r} cannot be saved. Make it a named function, or "
            "give its class `get_config` and `from_config`, and decorate either with "
            "`keras.saving.register_keras_serializable()`. `model.save_weights` works without."
        )
    return keras.saving.serialize_keras_object(preconditioner)
