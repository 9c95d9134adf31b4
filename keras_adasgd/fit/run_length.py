"""Tells the optimizers where `fit` stands, and reports for them after each epoch."""

import math
import warnings
from typing import Any

import keras

from keras_adasgd.common import keras_private
from keras_adasgd.common.diagnosis import TrainingWarning
from keras_adasgd.common.optimizer import status_of
from keras_adasgd.common.status import Status

# A rate set before a run's first step that is below this share of ours may be a slip.
SUSPICIOUS_MULTIPLIER = 0.1


class RunLength(keras.callbacks.Callback):
    """Added to `fit` for each of our optimizers that the model holds.

    It has no per-batch method, which would turn off Keras's asynchronous dispatch.

    Args:
        epochs: As given to `fit`, for a `CallbackList` that was made without its parameters.
        steps: Per epoch, likewise.
    """

    def __init__(self, status: Status, epochs: int, steps: int | None) -> None:
        super().__init__()
        self._status = status
        self._epochs, self._steps = epochs, steps
        self._epochs_seen = 0

    def set_params(self, params: dict[str, Any]) -> None:
        super().set_params(params)
        self._epochs = params.get("epochs") or self._epochs
        self._steps = params.get("steps") or self._steps

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        # Not `on_train_begin`: `BackupAndRestore` has yet to load its state and its epoch then.
        status = self._status
        state = status.progress()
        if self._steps is None and epoch > 0 and state.position % epoch == 0:
            self._steps = state.position // epoch or None
        steps = self._steps or 0
        length = min(self._epochs * steps, 2**31 - 1)
        status.begin_epoch(min(epoch * steps, length), length, first_of_fit=self._epochs_seen == 0)
        self._before, self._restarts = status.optimizer.estimates, status.progress().restarts

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        model, status = self.model, self._status
        state, estimates = status.progress(), status.optimizer.estimates
        self._epochs_seen += 1
        # What was counted beats what was announced: the data may have had no known length, and a
        # `train_step` of the user's own may step several times.
        self._steps = state.epoch_steps or self._steps

        if logs is not None and status is status_of(model.optimizer):
            logs["learning_rate"] = estimates.learning_rate
            logs["rejection_rate"] = state.epoch_rejections / max(state.epoch_steps, 1)
            all_skipped = estimates.skipped_steps - self._before.skipped_steps == state.epoch_steps
            if all_skipped and logs.get("loss") == 0 and state.saw_non_finite:
                logs["loss"] = math.nan  # The mean of no batches, which Keras gives as 0.
        status.report()

        lowest = SUSPICIOUS_MULTIPLIER * self._before.multiplier
        if self._restarts and 0 < estimates.multiplier < lowest:
            warnings.warn(
                f"A learning rate set in the first epoch is {estimates.multiplier:.2g} times "
                f"{type(status.optimizer).__name__}'s own, and that ratio lasts. Before a run's "
                "first step `learning_rate` is only a guess, so a schedule that scales the rate it "
                "is given should leave epoch 0 unchanged.",
                TrainingWarning,
                stacklevel=2,
            )

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        self._status.end_fit()


def statuses_of(model: keras.Model) -> list[Status]:
    """Ours among the model's attributes, where a GAN keeps two, and inside any wrapper there."""
    seen: dict[int, keras.Optimizer] = {}
    waiting = [model.optimizer, *vars(model).values()]
    while waiting:
        value = waiting.pop()
        if isinstance(value, list | tuple | dict):
            items = value.values() if isinstance(value, dict) else value
            waiting += [item for item in items if isinstance(item, keras.Optimizer)]
        elif isinstance(value, keras.Optimizer) and id(value) not in seen:
            seen[id(value)] = value
            waiting += vars(value).values()
            waiting += keras_private.mapped_optimizers(value, model)
    return list(dict.fromkeys(filter(None, map(status_of, seen.values()))))
