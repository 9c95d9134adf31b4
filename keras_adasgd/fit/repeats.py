"""Tells the optimizers when `fit` shows them data that they have seen before."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_adasgd.optimizers.adaadam import AdaAdam


class Repeats(keras.callbacks.Callback):
    """Keeps the restraint off during a run's first pass. It must follow `RunLength`.

    Args:
        theirs: The user's callbacks.
        epochs: The number of epochs that this call of `fit` will run.
        steps: `steps_per_epoch`, as given to `fit`. With it, an epoch need not be a pass.
    """

    def __init__(
        self, optimizers: Sequence[AdaAdam], theirs: Sequence[Any], epochs: int, steps: int | None
    ) -> None:
        super().__init__()
        self._optimizers = optimizers
        self._epochs, self._has_passes = epochs, steps is None
        stops = (each for each in theirs if isinstance(each, keras.callbacks.EarlyStopping))
        self._is_watched = any(stop.monitor.startswith("val_") for stop in stops)

    def set_params(self, params: dict[str, Any]) -> None:
        """Keras calls it before it compiles the step."""
        super().set_params(params)
        for optimizer in self._optimizers:
            if self._has_passes and self._epochs > 1:
                optimizer.extras.keep_anchors()
            if (anchors := optimizer.extras.anchors) and not anchors.is_in_step:
                self.model.train_function = None

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        for optimizer in self._optimizers:
            run, extras = optimizer.shared.run, optimizer.extras
            batches = run.read_on_host().batches if self._has_passes and extras.wants_anchors else 0
            run.change_on_host(batches=batches, watched=self._is_watched)
            if not batches and extras.anchors:
                extras.anchors.release()
