"""The callback that records each epoch."""

import math
import time

import keras

from examples.images.run_folder import Record, RunFolder

STEPS_BETWEEN_SAMPLES = 25


class Recorder(keras.callbacks.Callback):
    """Saves Keras's logs, the step size, any estimates and a checkpoint after each epoch.

    The training loss, the step size and the estimates are also sampled within the epoch, so that a
    run of only a few epochs still gives curves.
    """

    async_safe = True  # Keras may call `on_train_batch_end` late, so it reads nothing but its logs.

    def __init__(self, folder: RunFolder) -> None:
        super().__init__()
        self._folder = folder
        self._epoch_start = math.nan
        self._steps = 0
        self._samples: dict[int, Record] = {}
        self._summed_loss = {0: 0.0}

    def on_epoch_begin(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        self._epoch_start = time.perf_counter()
        self._samples = {}

    def on_train_batch_begin(self, batch: int, logs: dict[str, float] | None = None) -> None:
        self._steps = batch + 1
        if batch and batch % STEPS_BETWEEN_SAMPLES == 0:
            self._samples[batch] = self._optimizer_figures()

    def on_train_batch_end(self, batch: int, logs: dict[str, float]) -> None:
        steps = batch + 1
        if steps % STEPS_BETWEEN_SAMPLES == 0:
            self._summed_loss[steps] = steps * logs["loss"]  # Keras logs the epoch's mean so far.

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        record = {
            "epoch": epoch + 1,
            "seconds": round(time.perf_counter() - self._epoch_start, 2),
            **self._optimizer_figures(),
            **{name.replace("val_", "test_"): _for_json(x) for name, x in (logs or {}).items()},
            "samples": [
                {"epoch": epoch + steps / self._steps, **self._recent_loss(steps), **figures}
                for steps, figures in self._samples.items()
            ],
        }
        self._folder.save_epoch(self.model, record)

    def _recent_loss(self, steps: int) -> Record:
        total = self._summed_loss[steps] - self._summed_loss[steps - STEPS_BETWEEN_SAMPLES]
        return {"recent_loss": _for_json(total / STEPS_BETWEEN_SAMPLES)}

    def _optimizer_figures(self) -> Record:
        optimizer = self.model.optimizer
        figures = {"learning_rate": optimizer.learning_rate}
        if hasattr(optimizer, "estimates"):
            figures |= optimizer.estimates._asdict()
        return {name: _for_json(value) for name, value in figures.items()}


def _for_json(value: float) -> float | None:
    """Keeps counters and flags as they are. JSON has no NaN or infinity."""
    number = value if isinstance(value, int) else float(value)
    return number if math.isfinite(number) else None
