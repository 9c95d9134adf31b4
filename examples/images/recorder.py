"""The callback that records each epoch."""

import math
import time

import keras

from examples.images.run_folder import RunFolder


class Recorder(keras.callbacks.Callback):
    """Saves Keras's logs, the step size, any estimates and a checkpoint after each epoch."""

    def __init__(self, folder: RunFolder) -> None:
        super().__init__()
        self._folder = folder
        self._epoch_start = math.nan

    def on_epoch_begin(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        self._epoch_start = time.perf_counter()

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        optimizer = self.model.optimizer
        figures = {name.replace("val_", "test_"): value for name, value in (logs or {}).items()}
        figures.setdefault("learning_rate", optimizer.learning_rate)
        if hasattr(optimizer, "estimates"):
            figures = optimizer.estimates._asdict() | figures
        record = {
            "epoch": epoch + 1,
            "seconds": round(time.perf_counter() - self._epoch_start, 2),
            **{name: _for_json(value) for name, value in figures.items()},
        }
        self._folder.save_epoch(self.model, record)


def _for_json(value: float) -> float | None:
    """Keeps counters and flags as they are. JSON has no NaN or infinity."""
    number = value if isinstance(value, int) else float(value)
    return number if math.isfinite(number) else None
