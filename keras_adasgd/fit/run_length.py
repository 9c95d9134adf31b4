"""Tells the optimizers where `fit` stands, and reports for them after each epoch."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.adasgd.mixin import AdaSGDMixin
from keras_adasgd.backend import keras_private
from keras_adasgd.fit.epochs import Epochs
from keras_adasgd.monitor import diagnosis
from keras_adasgd.optimizers.base import AdaptiveOptimizer, ours


class RunLength(keras.callbacks.Callback):
    """Added to `fit` for each of our optimizers that the model holds.

    It has no per-batch method, which would turn off Keras's asynchronous dispatch.

    Args:
        name: The name of the model's attribute that holds the optimizer.
        epochs: As given to `fit`, for a `CallbackList` that was made without its parameters.
        steps: `steps_per_epoch` as given to `fit`, for the same case.
    """

    def __init__(
        self, optimizer: AdaptiveOptimizer, name: str, epochs: int, steps: int | None
    ) -> None:
        super().__init__()
        self._optimizer, self._name, self._last_epoch, self._steps = optimizer, name, epochs, steps
        self._run, self._plan = optimizer.shared.run, optimizer.shared.plan
        self._group = optimizer.gradient_accumulation_steps or 1
        self._losses: list[float] = []
        self._step_sizes: list[float] = []
        self._has_begun = self._has_moved = False

    @contextlib.contextmanager
    def throughout_fit(self, initial_epoch: int) -> Iterator[None]:
        optimizer = self._optimizer
        # An unbuilt Adam takes nothing from a file. Ours does so only to resume the file's run.
        if not self._plan.resumes(self._run.read_on_host(), initial_epoch):
            optimizer.discard_waiting()
        optimizer.shared.in_fit = True
        try:
            yield
        finally:
            optimizer.shared.in_fit = False
            if self._has_begun and not keras_private.is_empty(optimizer):
                self._run.change_on_host(in_epoch=False)
                last = self._smallest_weight()
                is_put_back = self._has_moved and last == self._first_weight  # By a callback.
                optimizer.shared.last_weight = b"" if is_put_back else last

    def set_params(self, params: dict[str, Any]) -> None:
        super().set_params(params)
        self._last_epoch = params.get("epochs") or self._last_epoch
        self._steps = params.get("steps") or self._steps

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        # Not `on_train_begin`: `BackupAndRestore` has yet to load its state and its epoch then.
        if not self._has_begun:
            self._build_if_loaded()
            self._enter_run(epoch)
            self._has_begun = True
        self._place(in_epoch=True)
        self._before = self._optimizer.estimates

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        before, now, logs = self._before, self._optimizer.estimates, {} if logs is None else logs
        steps = max(now.steps - before.steps, 0)
        self._epochs.add(steps)
        self._place(in_epoch=False, batches=math.ceil(steps / self._group))

        if self._optimizer is ours(self.model.optimizer):
            # Keras's callbacks overwrite the first key with the script's rate.
            logs["learning_rate"] = logs["step_size"] = now.learning_rate
            if hasattr(now, "rejected_steps"):
                rejected = now.rejected_steps - before.rejected_steps
                logs["rejection_rate"] = rejected / max(steps, 1)
                for name in ("curvature", "variance", "squared_gradient_norm"):
                    logs.setdefault(name, getattr(now, name))  # A metric may have that name.
            if logs.get("loss") == 0 and now.skipped_steps - before.skipped_steps == steps:
                logs["loss"] = math.nan  # The mean of no batches, which Keras gives as 0.
        else:
            logs[f"{self._name}_learning_rate"] = now.learning_rate
        if isinstance(loss := logs.get("loss"), float) and math.isfinite(loss + now.learning_rate):
            self._losses.append(loss)
            self._step_sizes.append(now.learning_rate)
        self._optimizer.report(diagnosis.Fit(self._losses, self._step_sizes))

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        self._has_moved = self._has_begun and self._smallest_weight() != self._first_weight
        self._optimizer.report(diagnosis.Fit(self._losses, self._step_sizes, has_ended=True))

    def _build_if_loaded(self) -> None:
        """Take in loaded state now. TensorFlow would build only after the callbacks have acted."""
        model, optimizer = self.model, self._optimizer
        is_stock = type(model).train_step in (keras.Model.train_step, AdaSGDMixin.train_step)
        is_loaded = not optimizer.built and (optimizer.waiting or optimizer.estimates.steps)
        if is_loaded and is_stock and optimizer is ours(model.optimizer):
            with backend.distribution_scope(optimizer.variables[0]):
                model.optimizer.build(model.trainable_variables)
        optimizer.upgrade()

    def _enter_run(self, epoch: int) -> None:
        optimizer, before = self._optimizer, self._run.read_on_host()
        state, self._first_weight = self._plan.at_fit(before, epoch), self._smallest_weight()
        if optimizer.built and not self._plan.resumes(before, epoch):
            # Other weights than the last `fit` ended with, as after a range test, start afresh.
            if optimizer.shared.last_weight not in (None, self._first_weight):
                optimizer.forget()
                state = state._replace(restart=True, earlier=0)
            elif before.position > 0 and self._plan.length(before) == 0:
                # Steps outside `fit` may have been a range test too.
                optimizer.shared.forget_rates()
        self._run.write_on_host(state)
        first, steps = min(state.first_epoch, epoch), self._steps
        if steps is None:  # A run that is resumed has counted its epochs.
            steps = state.position * self._group // max(epoch - first, 1)
        self._epochs = Epochs(epoch - first, self._last_epoch - first, steps)

    def _place(self, **changes: int) -> None:
        position, length = (batches // self._group for batches in self._epochs.place())
        state = self._plan.at_place(self._run.read_on_host(), position, length)
        self._run.write_on_host(state._replace(**changes))

    def _smallest_weight(self) -> bytes | None:
        """Return the smallest weight tensor, as a cheap way to notice that all were replaced."""
        weights = self.model.trainable_variables
        if self._optimizer.built:
            weights = keras_private.built_variables(self._optimizer)
        if not weights:
            return None
        smallest = min(weights, key=lambda w: math.prod(w.shape) or math.inf)
        return backend.on_host(backend.read(smallest)).tobytes()


def optimizers_of(model: keras.Model) -> dict[AdaptiveOptimizer, str]:
    """Find our optimizers among the model's attributes, also inside wrappers and containers.

    Each comes with the attribute's name, and a number if that holds several.
    """
    found: dict[AdaptiveOptimizer, str] = {}
    for name, value in [("optimizer", getattr(model, "optimizer", None)), *vars(model).items()]:
        if name.startswith("_self_"):  # TensorFlow lists the other attributes there.
            continue
        inside = dict.fromkeys(filter(None, map(ours, _optimizers_in(value, model, set()))))
        for number, optimizer in enumerate(inside):
            found.setdefault(optimizer, name.strip("_") + f"_{number}" * (len(inside) > 1))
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
