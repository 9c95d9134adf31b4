"""The weights that a step can reach, w − α d, and trials along them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.adasgd import search
from keras_adasgd.adasgd.batch_loss import BatchLoss
from keras_adasgd.adasgd.rule import Settings
from keras_adasgd.adasgd.trial import Trial
from keras_adasgd.backend import Rows, Tensor, Variable, vectors


class Direction(NamedTuple):
    """A direction d against which to step.

    Attributes:
        parts: d itself.
        slope: f′d, with this batch's derivative f′.
        squared_norm: ‖d‖² in the inner product in which curvature is measured.
    """

    parts: vectors.Vector
    slope: Tensor
    squared_norm: Tensor


class Destination(NamedTuple):
    """The weights after a step.

    Attributes:
        weight: Gives the new value of the variable with this index.
        parts: The direction. Where it has `Rows`, the step changes no others.
    """

    variables: Sequence[Variable]
    weight: Callable[[int], Tensor]
    parts: vectors.Vector

    def reach_if(self, condition: Tensor) -> None:
        """Assign the new weights, or leave the old ones bit for bit."""
        sparse = {index: part for index, part in enumerate(self.parts) if isinstance(part, Rows)}
        for index, rows in sparse.items():
            backend.assign_rows_if(condition, self.variables[index], self.weight(index), rows)
        dense = [index for index in range(len(self.variables)) if index not in sparse]
        variables = [self.variables[index] for index in dense]
        backend.assign_if(condition, variables, lambda place: self.weight(dense[place]))


class Line:
    """The batch's loss along a direction, bent by the variables' constraints.

    Args:
        loss: `batch.loss`, fetched.
        gradients: The gradients of the loss, including its penalty.
        penalty: A function of the weights to add to the loss.
        rounding: The loss's relative rounding error as trials have shown it, or 0.
    """

    def __init__(
        self,
        batch: BatchLoss,
        loss: Tensor,
        direction: Direction,
        gradients: vectors.Vector,
        penalty: Callable[[Sequence[Tensor]], Tensor] | None,
        rounding: Tensor,
    ) -> None:
        self._batch = batch
        self._direction = direction
        self._gradients = gradients
        self._penalty = penalty
        self._constraints = [variable.constraint for variable in batch.variables]
        (self._loss,) = backend.fetched([self._penalized(loss, batch.weights)])
        self._tolerance = backend.maximum(rounding, batch.resolution) * abs(self._loss)

    def trial(self, step_size: Tensor) -> tuple[Trial, Destination]:
        """Evaluate the batch after a step. Also returns the weights to keep if it is accepted."""
        batch, parts = self._batch, self._direction.parts
        destination = [
            _constrained(variable, vectors.moved(weight, part, step_size))
            for variable, weight, part in zip(batch.variables, batch.weights, parts, strict=True)
        ]
        trial = self._evaluated(step_size, *self._judged(destination, step_size))
        return trial, Destination(batch.variables, destination.__getitem__, parts)

    def relative_length(self) -> Tensor:
        """‖d‖ / ‖w‖."""
        both = self._direction.parts, self._batch.weights
        d, w = backend.fetched([vectors.squared_norm(vector, self._batch.dtype) for vector in both])
        return backend.sqrt(d / w)

    def search(
        self, wanted: Tensor, guess: Tensor, settings: Settings, *, wary: bool
    ) -> search.Found:
        """Run the initial search if `wanted`. Otherwise the result is the guess, at no cost.

        Args:
            wary: Look past a failure that coarse rounding may have caused.
        """
        bounds = settings.bounds
        start = search.start(wanted, bounds.clip(guess), wary=wary)

        def advance(state: search.State) -> search.State:
            trial, _ = self.trial(search.next_try(state))
            return search.advance(state, trial, settings.shrink_factor, bounds)

        end = backend.while_loop(lambda state: state.running, advance, start)
        return search.result(end, start.candidate)

    def _evaluated(
        self, step_size: Tensor, point: list[Tensor], decrease: Tensor, nominal_decrease: Tensor
    ) -> Trial:
        trial_loss = self._penalized(self._batch.at(point), point)
        measured = backend.fetched([trial_loss, decrease, nominal_decrease])
        return Trial._make([step_size, self._loss, *measured, self._tolerance])

    def _penalized(self, loss: Tensor, weights: Sequence[Tensor]) -> Tensor:
        return loss if self._penalty is None else loss + self._penalty(weights)

    def _judged(
        self, destination: list[Tensor], step_size: Tensor
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The point w + δ at which a step is judged, −f′δ and ‖δ‖²/α."""
        parts, slope, squared_norm = self._direction
        if all(constraint is None for constraint in self._constraints):
            return destination, step_size * slope, step_size * squared_norm

        # Weights that start outside their constraint jump to it whatever the step size. The step
        # is judged without that jump, which might raise the loss and reject every step for ever.
        point, displacement = [], []
        for constraint, weight, part, end in zip(
            self._constraints, self._batch.weights, parts, destination, strict=True
        ):
            if constraint is None:
                displacement.append(vectors.scaled(part, -step_size))
                point.append(end)
            else:
                displacement.append(end - constraint(weight))
                point.append(weight + displacement[-1])
        dtype = self._batch.dtype
        # A preconditioner gives H⁻¹ but not H, so δ is measured at the rate that holds along d.
        kept = vectors.squared_norm(displacement, dtype) / vectors.squared_norm(parts, dtype)
        decrease = -vectors.inner(self._gradients, displacement, dtype)
        return point, decrease, backend.where(step_size > 0, kept / step_size, 0) * squared_norm


def _constrained(variable: Variable, weight: Tensor) -> Tensor:
    return weight if variable.constraint is None else variable.constraint(weight)
