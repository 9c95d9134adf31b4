"""Holds back the assignments of a forward pass until its trials are over."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, keras_private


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
        if self._nesting() is backend.Nesting.FUNCTION:
            return keras_private.stored_value(variable)
        self._reads[id(variable)] += 1
        return super().get_current_value(variable)

    def on_assign(self, variable: keras.Variable, value: Tensor) -> None:
        is_weight = id(variable) in self._weight_ids
        if is_weight and self._fixed:
            return
        if self._nesting() is not backend.Nesting.SAME_GRAPH:
            self.escaped = True
            keras_private.stored_value(variable).assign(value)
            return
        value = backend.stop_gradient(value)
        self.effects[id(variable)] = Effect(variable, value)
        if is_weight:
            before = self.get_current_value(variable)
            value = value + (before - backend.stop_gradient(before))
        self.set_value(variable, value)


def commit(effects: Iterable[Effect], *, has_loss: Tensor) -> None:
    """Make the recorded assignments. Metrics count only a finite loss, and no NaN is stored."""
    for variable, value in effects:
        if variable.aggregation == "sum":
            value = backend.where(has_loss, value, backend.read(variable))
        elif keras.backend.is_float_dtype(variable.dtype):
            value = backend.where(backend.isfinite(value), value, backend.read(variable))
        variable.assign(value)
