"""One batch's loss: its value and gradient now, and its value at any other weights."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.adasgd import effects
from keras_adasgd.adasgd.effects import Effect, RecordingScope
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors

# The relative error to expect of a loss that is computed in each dtype. For float32 and float64 it
# is four units in the last place. The 16-bit types are summed in float32, where their errors
# average out to about a quarter of a unit.
RESOLUTION = {"float64": 2.0**-50, "float32": 2.0**-21, "float16": 2.0**-12, "bfloat16": 2.0**-9}


class BatchLoss:
    """Evaluates and differentiates a loss once, changing no variable.

    As the first pass leaves seeds and statistics where they were, every later evaluation sees the
    same dropout masks and noise.

    Args:
        function: Returns this replica's loss, and anything else that the caller wants back.
        variables: The variables to differentiate with respect to.
        compute_dtypes: The dtypes that the loss passes through, besides its own and the variables'.
        loss_scale: Multiplies the loss for the backward pass, and divides the gradients.
        share: Multiplies this replica's loss before the sum over replicas. 0 leaves it out.
        state: Seeds and statistics to restore by hand if the forward pass bypasses the scope.

    Attributes:
        variables: The variables that have a gradient and are to be updated.
        weights: Their values.
        gradients: Their gradients, summed over replicas. A gradient is sparse `Rows` only if the
            step changes no other rows.
        dtype: The dtype of all scalars. It is float64 if a variable is, and otherwise float32.
        loss: The loss, summed over replicas.
        resolution: The loss's relative rounding error.
        outputs: The second result of `function`.
    """

    def __init__(
        self,
        function: Callable[[], tuple[Tensor, Any]],
        variables: Sequence[Variable],
        *,
        compute_dtypes: Iterable[str] = (),
        loss_scale: Tensor | float | None = None,
        share: Tensor | None = None,
        state: Sequence[keras.Variable] = (),
    ) -> None:
        self.dtype = vectors.wide_dtype(variables)
        self._function = function
        self._share = share
        self._same_noise = backend.noise_replay(variables)

        before = [Effect(v, backend.snapshot(v)) for v in state]
        called_function = backend.function_probe()
        loss, self.outputs, scope, gradients = self._first_pass(variables, loss_scale)
        opaque = called_function()
        dtypes = {*compute_dtypes, *map(vectors.dtype_of, [loss, *variables])}
        self.resolution = max(RESOLUTION.get(dtype, 0.0) for dtype in dtypes)
        self.local_loss = backend.stop_gradient(loss)

        pairs = _with_gradients(variables, gradients)
        self._foreign = {
            id(v)
            for v, _ in pairs
            if opaque or not (isinstance(v, keras.Variable) and scope.controls(v))
        }
        self._restored = before if self._foreign or scope.escaped else []
        assigned = scope.effects
        for variable, value in self._restored:
            assigned.setdefault(id(variable), Effect(variable, backend.snapshot(variable)))
            keras_private.stored_value(variable).assign(value)

        rewritten = {id(v): assigned.pop(id(v)) for v in variables if id(v) in assigned}
        self._rewritten = list(rewritten.values())
        self._effects = list(assigned.values())
        self.loss, *summed = backend.sum_over_replicas(
            [self._weighted(self.local_loss), *(self._unless_empty(g) for _, g in pairs)]
        )

        self.variables: list[Variable] = []
        self.weights: list[Tensor] = []
        self.gradients: list[vectors.Part] = []
        for (variable, _), gradient in zip(pairs, summed, strict=True):
            if keras_private.is_overwritten_by_gradient(variable):
                self._effects.append(Effect(variable, gradient))
                continue
            gradient, rewrite = (
                backend.standardize_gradient(gradient, variable),
                rewritten.get(id(variable)),
            )
            if rewrite or variable.constraint is not None:
                gradient = vectors.dense(gradient, variable.shape)
            if loss_scale is not None:
                gradient = vectors.scaled(gradient, self._scalar(1 / loss_scale))
            self.variables.append(variable)
            self.weights.append(rewrite.value if rewrite else backend.read(variable))
            self.gradients.append(gradient)

    def at(self, weights: Sequence[Tensor]) -> Tensor:
        """The loss with other values for `variables`."""
        pairs = zip(self.variables, weights, strict=True)
        swaps = [pair for pair in pairs if id(pair[0]) in self._foreign] + [*self._restored]
        with (
            self._same_noise(),
            backend.swapped([v for v, _ in swaps], [value for _, value in swaps]),
            RecordingScope([*self._rewritten, *_of_keras(self.variables, weights)], fixed=True),
        ):
            loss, _ = self._function()
        return backend.sum_over_replicas([self._weighted(backend.stop_gradient(loss))])[0]

    def commit_rewrites(self) -> None:
        """Give the variables the values in `weights`, where the forward pass changed them."""
        effects.commit(self._rewritten, has_loss=backend.isfinite(self.loss))

    def commit_effects(self) -> None:
        """Make the forward pass's other assignments. No evaluation may follow."""
        effects.commit(self._effects, has_loss=backend.isfinite(self.loss))

    def _first_pass(
        self, variables: Sequence[Variable], loss_scale: Tensor | float | None
    ) -> tuple[Tensor, Any, RecordingScope, list[Any]]:
        scopes: list[RecordingScope] = []

        def forward(values: list[Tensor]) -> tuple[Tensor, Any]:
            with RecordingScope(_of_keras(variables, values)) as scope:
                loss, outputs = self._function()
            scopes.append(scope)
            # Like Keras, take a loss with `reduction=None` to mean its sum.
            target = self._scalar(backend.total(loss))
            for factor in (self._share, loss_scale):
                if factor is not None:
                    target = target * self._scalar(factor)
            return target, (loss, outputs, [effect.value for effect in scope.effects.values()])

        with backend.backward_without_effects():
            (loss, outputs, values), gradients = backend.differentiate(forward, variables)
        # On JAX only the tensors that `forward` returned are valid out here.
        (scope,) = scopes
        for (key, effect), value in zip(list(scope.effects.items()), values, strict=True):
            scope.effects[key] = effect._replace(value=value)
        return loss, outputs, scope, gradients

    def _weighted(self, loss: Tensor) -> Tensor:
        loss = self._scalar(backend.total(loss))
        if self._share is None:
            return loss
        return backend.where(self._share > 0, loss * self._scalar(self._share), 0)

    def _scalar(self, value: Tensor | float) -> Tensor:
        if isinstance(value, int | float):
            return backend.constant(value, self.dtype)
        return backend.cast(value, self.dtype)

    def _unless_empty(self, gradient: Any) -> Any:
        """The mean of no examples is NaN, so an empty replica's gradient is replaced."""
        if self._share is None or hasattr(gradient, "dense_shape"):
            return gradient
        return backend.where(self._share > 0, gradient, 0)


def _of_keras(
    variables: Sequence[Variable], values: Sequence[Tensor]
) -> list[tuple[keras.Variable, Tensor]]:
    pairs = zip(variables, values, strict=True)
    return [pair for pair in pairs if isinstance(pair[0], keras.Variable)]


def _with_gradients(
    variables: Sequence[Variable], gradients: Sequence[Any]
) -> list[tuple[Variable, Any]]:
    pairs = list(zip(variables, gradients, strict=True))
    missing = [getattr(v, "path", v.name) for v, gradient in pairs if gradient is None]
    if len(missing) == len(pairs):
        raise ValueError(
            "No gradients provided for any variable: the loss does not depend on them. Compute "
            "it from the variables inside the function that returns it."
        )
    if missing:
        warnings.warn(f"Gradients do not exist for variables {missing}.", stacklevel=2)
    return [pair for pair in pairs if pair[1] is not None]
