"""Holds back the assignments of a forward pass until the batch is known to be usable."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Nesting, Tensor
from keras_adasgd.common import keras_private


class Effect(NamedTuple):
    variable: keras.Variable
    value: Tensor


class RecordingScope(keras_private.InheritingScope):
    """Runs code at the given weights, and records its assignments in place of making them.

    Args:
        weights: Variables, each with the value that it has in this scope.
        fixed: Ignore assignments to `weights`. Otherwise such an assignment, as
            `SpectralNormalization` makes, moves the point at which the gradient is taken.

    Attributes:
        effects: The last assignment to each variable, by its id.
        escaped: Some assignment was made for real, since TensorFlow lets no value out of a loop, a
            branch or a nested `tf.function`.
    """

    def __init__(
        self, weights: Iterable[tuple[keras.Variable, Tensor]] = (), *, fixed: bool = False
    ) -> None:
        super().__init__()
        self.effects: dict[int, Effect] = {}
        self.escaped = False
        self._fixed = fixed
        self._nesting = backend.nesting_probe()
        self._reads: Counter[int] = Counter()
        self._weight_ids = set()
        for variable, value in weights:
            self.set_value(variable, value)
            self._weight_ids.add(id(variable))

    def controls(self, variable: keras.Variable) -> bool:
        """Whether the code took this variable's value from the scope, for more than its penalty.

        `TFSMLayer`, `TorchModuleWrapper` and a nested `tf.function` read the real one.
        """
        return self._reads[id(variable)] > (variable.regularizer is not None)

    def get_current_value(self, variable: keras.Variable) -> Tensor | None:
        if self._nesting() is Nesting.FUNCTION:
            return keras_private.stored_value(variable)
        self._reads[id(variable)] += 1
        return super().get_current_value(variable)

    def on_assign(self, variable: keras.Variable, value: Tensor) -> None:
        is_weight = id(variable) in self._weight_ids
        if is_weight and self._fixed:
            return
        if self._nesting() is not Nesting.SAME_GRAPH:
            self.escaped = True
            keras_private.stored_value(variable).assign(value)
            return
        value = backend.stop_gradient(value)
        self.effects[id(variable)] = Effect(variable, value)
        if is_weight:
            before = self.get_current_value(variable)
            value = value + (before - backend.stop_gradient(before))
        self.set_value(variable, value)


def _is_metric(variable: keras.Variable) -> bool:
    return variable.aggregation == "sum"


def is_statistic(variable: keras.Variable) -> bool:
    """Whether it is something learned from the data, such as BatchNorm's moving mean."""
    return keras.backend.is_float_dtype(variable.dtype) and not (
        _is_metric(variable) or keras_private.is_recurrent_state(variable)
    )


def squared_change(effects: Iterable[Effect], dtype: str) -> Tensor:
    """How far the statistics would move."""
    statistics = [effect for effect in effects if is_statistic(effect.variable)]
    if not statistics:
        return backend.constant(0, dtype)

    def joined(tensors: Iterable[Tensor]) -> Tensor:
        return backend.concatenate(
            [backend.reshape(backend.cast(x, dtype), (-1,)) for x in tensors]
        )

    old = joined(backend.read(variable) for variable, _ in statistics)
    new = joined(value for _, value in statistics)
    # A running maximum may start at −∞, from which every number is infinitely far.
    unbounded = ~backend.isfinite(old) & (backend.isfinite(new) | (new == old))
    return backend.sum_of_squares(backend.where(unbounded, 0, new - old))


def commit(effects: Iterable[Effect], *, usable: Tensor, finite_loss: Tensor) -> None:
    """Make the recorded assignments, as far as the batch allows.

    Statistics learn from usable batches only, metrics count every finite loss, a recurrent layer
    carries any finite state on, and seeds always advance.
    """
    for variable, value in effects:
        if is_statistic(variable):
            value = backend.where(usable, value, backend.read(variable))
        elif _is_metric(variable):
            value = backend.where(finite_loss, value, backend.read(variable))
        elif keras_private.is_recurrent_state(variable):
            finite = backend.every(backend.isfinite(value))
            value = backend.where(finite, value, backend.read(variable))
        variable.assign(value)
