"""Keeps the user's weights through an error in the first step of `fit` on JAX.

There Keras empties every variable before it traces the step, and does not refill them if tracing
raises, as our refusals do.
"""

from typing import Any

import keras

from keras_adasgd.backend import Tensor, keras_private


class Safekeeping(keras.callbacks.Callback):
    """Holds the values at an epoch's start. That costs no memory, as the first step frees them."""

    def __init__(self) -> None:
        super().__init__()
        self._held: list[tuple[keras.Variable, Tensor]] = []

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        model = self.model
        variables = [*model.variables, *model.optimizer.variables, *model.metrics_variables]
        self._held = [(variable, variable.value) for variable in variables]

    def refill(self) -> None:
        for variable, value in self._held:
            if keras_private.stored_value(variable) is None and not value.is_deleted():
                variable.assign(value)
