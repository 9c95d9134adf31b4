"""Tells the optimizers where `fit` stands, and reports for them after each epoch."""

import math
from collections.abc import Iterator
from typing import Any

import keras

from keras_adasgd.common import diagnosis, keras_private
from keras_adasgd.common.optimizer import status_of
from keras_adasgd.common.status import Status
from keras_adasgd.fit.epochs import Epochs


class RunLength(keras.callbacks.Callback):
    """Added to `fit` for each of our optimizers that the model holds.

    It has no per-batch method, which would turn off Keras's asynchronous dispatch.

    Args:
        name: The name of the model's attribute that holds the optimizer.
        epochs: As given to `fit`, for a `CallbackList` that was made without its parameters.
        steps: `steps_per_epoch` as given to `fit`, for the same case.
    """

    def __init__(self, status: Status, name: str, epochs: int, steps: int | None) -> None:
        super().__init__()
        self._status, self._name = status, name
        self._last_epoch, self._steps = epochs, steps
        self._losses: list[float] = []
        self._has_begun = False

    def set_params(self, params: dict[str, Any]) -> None:
        super().set_params(params)
        self._last_epoch = params.get("epochs") or self._last_epoch
        self._steps = params.get("steps") or self._steps

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        status = self._status
        # Not `on_train_begin`: `BackupAndRestore` has yet to load its state and its epoch then.
        if not self._has_begun:
            first = status.enter_run(epoch)
            before, steps = epoch - first, self._steps
            if steps is None:  # A run that is resumed has counted its epochs.
                steps = status.progress().position // max(before, 1)
            self._epochs = Epochs(before, self._last_epoch - first, steps)
            self._has_begun = True
        status.begin_epoch(*self._epochs.place())
        self._skipped = status.optimizer.estimates.skipped_steps

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        status, logs = self._status, {} if logs is None else logs
        state, estimates = status.progress(), status.optimizer.estimates
        self._epochs.add(state.epoch_steps)
        status.end_epoch(*self._epochs.place())

        if status is status_of(self.model.optimizer):
            logs["learning_rate"] = estimates.learning_rate
            logs["rejection_rate"] = state.epoch_rejections / max(state.epoch_steps, 1)
            all_skipped = estimates.skipped_steps - self._skipped == state.epoch_steps
            if all_skipped and logs.get("loss") == 0 and state.saw_non_finite:
                logs["loss"] = math.nan  # The mean of no batches, which Keras gives as 0.
        else:
            logs[f"{self._name}_learning_rate"] = estimates.learning_rate
        if isinstance(loss := logs.get("loss"), float):
            self._losses = [*self._losses[:1], loss]
        status.report(diagnosis.Outside(self._losses))

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        self._status.report(diagnosis.Outside(self._losses, has_ended=True))


def statuses_of(model: keras.Model) -> dict[Status, str]:
    """Find our optimizers among the model's attributes, also inside wrappers and containers.

    Each comes with the attribute's name, and a number if that holds several.
    """
    found: dict[Status, str] = {}
    for name, value in [("optimizer", model.optimizer), *vars(model).items()]:
        if name.startswith("_self_"):  # TensorFlow lists the other attributes there.
            continue
        inside = dict.fromkeys(filter(None, map(status_of, _optimizers_in(value, model, set()))))
        for number, status in enumerate(inside):
            found.setdefault(status, name.strip("_") + f"_{number}" * (len(inside) > 1))
    return found


def _optimizers_in(value: Any, model: keras.Model, seen: set[int]) -> Iterator[keras.Optimizer]:
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        inner = [item for item in items if isinstance(item, keras.Optimizer)]
    elif isinstance(value, keras.Optimizer) and id(value) not in seen:
        seen.add(id(value))
        yield value
        inner = [*vars(value).values(), *keras_private.mapped_optimizers(value, model)]
    else:
        return
    for item in inner:
        yield from _optimizers_in(item, model, seen)
