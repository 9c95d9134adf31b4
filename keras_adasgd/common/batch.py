"""What a step is taken from: gradients, with or without the loss behind them."""

import warnings
from collections.abc import Sequence
from typing import Any

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.common import keras_private, vectors
from keras_adasgd.common.effects import Effect


class Batch:
    """A batch as a step sees it.

    Attributes:
        variables: The variables that have a gradient and are to be updated.
        weights: Their values.
        gradients: Their gradients, summed over replicas. A gradient is sparse `Rows` only if the
            step changes no other rows.
        overwrites: The variables whose "gradient" is their next value, as in float8 training.
        dtype: The dtype of all scalars. It is float64 if a variable is, and otherwise float32.
        loss: The loss summed over replicas, or 0 if it is not known.
        statistics_change: The squared distance that the model's statistics would move.
        weightless: All of the batch's sample weights are zero. None if there are none.
        agreement: Two counts over pairs of examples with different targets, or None. The first is
            the number of pairs whose predictions differ in the same direction as their targets,
            minus those that differ in the other. The second is the number of pairs.
    """

    loss: Tensor
    statistics_change: Tensor
    weightless: Tensor | None = None
    agreement: Tensor | None = None

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.dtype = vectors.wide_dtype(variables)
        self.variables: list[Variable] = []
        self.weights: list[Tensor] = []
        self.gradients: list[vectors.Part] = []
        self.overwrites: list[Effect] = []

    def commit_rewrites(self, usable: Tensor) -> None:
        """Give the variables the values in `weights`, where the forward pass changed them."""

    def commit_overwrites(self, usable: Tensor) -> None:
        for variable, value in self.overwrites:
            variable.assign(backend.where(usable, value, backend.read(variable)))

    def commit_effects(self, usable: Tensor) -> None:
        """Make the forward pass's other assignments. No evaluation may follow."""

    def _add(
        self,
        variable: Variable,
        gradient: Any,
        loss_scale: Tensor | float | None,
        rewritten: Tensor | None = None,
    ) -> None:
        if keras_private.is_overwritten_by_gradient(variable):
            self.overwrites.append(Effect(variable, gradient))
            return
        gradient = backend.standardize_gradient(gradient, variable)
        if rewritten is not None or variable.constraint is not None:
            gradient = vectors.dense(gradient, backend.read(variable))
        if loss_scale is not None:
            gradient = vectors.scaled(gradient, self._scalar(1 / loss_scale))
        self.variables.append(variable)
        self.weights.append(backend.read(variable) if rewritten is None else rewritten)
        self.gradients.append(gradient)

    def _scalar(self, value: Tensor | float) -> Tensor:
        if isinstance(value, int | float):
            return backend.constant(value, self.dtype)
        return backend.cast(value, self.dtype)


class GivenGradients(Batch):
    """Gradients that the user computed. None leaves a variable out."""

    def __init__(
        self, gradients: Sequence[Any], variables: Sequence[Variable], loss_scale: float | None
    ) -> None:
        super().__init__(variables)
        pairs = with_gradients(variables, gradients)
        given = [backend.as_gradient(gradient, variable) for variable, gradient in pairs]
        for (variable, _), gradient in zip(pairs, given, strict=True):
            _check_shape(gradient, variable)
        self.loss = self.statistics_change = self._scalar(0)
        for (variable, _), gradient in zip(pairs, backend.sum_over_replicas(given), strict=True):
            self._add(variable, gradient, loss_scale)

    def commit_effects(self, usable: Tensor) -> None:
        """Under Keras's optimizers a constraint holds after any step, even one of size 0."""
        bound = [variable for variable in self.variables if variable.constraint is not None]
        if bound:
            is_zero = vectors.squared_norm(self.gradients, self.dtype) == 0
            for variable in bound:
                weight = backend.read(variable)
                variable.assign(
                    backend.where(~usable & is_zero, variable.constraint(weight), weight)
                )


def with_gradients(
    variables: Sequence[Variable], gradients: Sequence[Any]
) -> list[tuple[Variable, Any]]:
    pairs = list(zip(variables, gradients, strict=True))
    missing = [_name(variable) for variable, gradient in pairs if gradient is None]
    if len(missing) == len(pairs):
        raise ValueError(
            "No gradients provided for any variable: the loss does not depend on them. Compute "
            "it from the variables inside the function, or under the tape, that differentiates it."
        )
    if missing:
        warnings.warn(
            f"Gradients do not exist for variables {missing}, which stay as they are.", stacklevel=2
        )
    return [pair for pair in pairs if pair[1] is not None]


def _check_shape(gradient: Any, variable: Variable) -> None:
    """Broadcasting would hide a list that is out of order."""
    if hasattr(gradient, "dense_shape") or getattr(gradient.shape, "rank", 0) is None:
        return
    shape, expected = tuple(gradient.shape), tuple(variable.shape)
    if len(shape) != len(expected) or any(
        a not in (None, b) for a, b in zip(shape, expected, strict=True)
    ):
        raise ValueError(
            f"The gradient for {_name(variable)} has the shape {shape}, not {expected}. Pass the "
            "gradients in the order of their variables."
        )


def _name(variable: Variable) -> str:
    return getattr(variable, "path", variable.name)
