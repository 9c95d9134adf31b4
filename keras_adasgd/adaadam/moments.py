"""Adam's two moments, and the update that they give."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.adaadam.damping import shrunk
from keras_adasgd.backend import Shrink, Tensor, Variable
from keras_adasgd.common import keras_private, vectors
from keras_adasgd.common.record import add_slot


class Update(NamedTuple):
    """The scalars of one step. The step sizes are 0 unless `stepped` is true.

    Attributes:
        first_weight: The new gradient's weight in the mean m, which is Adam's 1 − β₁.
        second_weight: Its weight in the mean square v.
        step_sizes: One step size for each slot. `epsilons` has one ε for each.
        bias: For AMSGrad, the share of v that Keras's Adam would have gathered by now. Else None.
        age: The number of gradients in v before this one.
        length: The length of the run, or 0 if it is unknown.
        squared_norm: The squared norm of the whole gradient.
    """

    stepped: Tensor
    first_weight: Tensor
    second_weight: Tensor
    step_sizes: Sequence[Tensor]
    epsilons: Sequence[Tensor]
    bias: Tensor | None
    age: Tensor
    length: Tensor
    squared_norm: Tensor


class Moments:
    def __init__(self, optimizer: keras.Optimizer, variables: Sequence[Variable]) -> None:
        self.weights = list(variables)
        self.means = [add_slot(optimizer, variable, "mean") for variable in variables]
        self.mean_squares = [add_slot(optimizer, variable, "mean_square") for variable in variables]
        self._maxima: list[Variable] = []

    def add_maxima(self, optimizer: keras.Optimizer) -> None:
        """From now on, divide by the highest that v has been, as AMSGrad does."""
        self._maxima = [add_slot(optimizer, weight, "highest_square") for weight in self.weights]

    def add_later_state(self, optimizer: keras.Optimizer) -> None:
        """Make any variables that files of formats 1 and 2 lack."""

    def forget(self) -> None:
        """Clear any state that the first gradient of a new run would not overwrite."""

    def take_in(
        self, slot: int, gradient: vectors.Part, first_weight: Tensor, second_weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update m and v, and return them."""
        mean = vectors.blended(backend.read(self.means[slot]), gradient, first_weight)
        square = vectors.blended_square(
            backend.read(self.mean_squares[slot]), gradient, second_weight
        )
        self.means[slot].assign(mean)
        self.mean_squares[slot].assign(square)
        return mean, square

    def move(self, slot: int, direction: Tensor, step_size: Tensor) -> None:
        weight = self.weights[slot]
        weight.assign(vectors.moved(backend.read(weight), direction, step_size))

    def step(
        self, gradients: dict[int, vectors.Part], shrinks: Mapping[int, Shrink], update: Update
    ) -> None:
        """w ← w − α m / (√v + ε) for these slots, with any shrink. It may overwrite gradients."""
        # A scope would not see a change that is made in place.
        kernel = backend.adam_kernel() if keras_private.open_scope() is None else None
        fused = []
        for slot, gradient in gradients.items():
            weight, step_size, epsilon = (
                self.weights[slot],
                update.step_sizes[slot],
                update.epsilons[slot],
            )
            if (
                kernel
                and not self._maxima
                and vectors.dtype_of(weight) == vectors.dtype_of(step_size)
            ):
                # All rows of a table move, so the kernel is faster even for a sparse gradient.
                dense = vectors.dense(gradient, backend.read(weight))
                slots = self.means[slot], self.mean_squares[slot]
                fused.append(
                    backend.AdamOperands(
                        weight, *slots, dense, step_size, epsilon, shrinks.get(slot)
                    )
                )
            else:
                mean, square = self.take_in(
                    slot, gradient, update.first_weight, update.second_weight
                )
                if self._maxima:
                    square = self._highest(slot, square, update)
                direction = vectors.over_root(mean, square, epsilon)
                self.move(slot, shrunk(direction, shrinks.get(slot)), step_size)
        if kernel and fused:
            kernel(fused, update.first_weight, update.second_weight)

    def _highest(self, slot: int, square: Tensor, update: Update) -> Tensor:
        earlier, bias = backend.read(self._maxima[slot]), backend.cast(update.bias, square.dtype)
        highest = backend.maximum(backend.where(update.age > 0, earlier, 0), bias * square)
        self._maxima[slot].assign(backend.where(update.stepped, highest, earlier))
        return highest / bias
