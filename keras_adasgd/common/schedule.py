"""The shape of a `LearningRateSchedule` that was given as `learning_rate`."""

import math

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor

# The steps at which to look for the peak, each about a tenth beyond the one before.
GRID = np.unique(np.geomspace(1, 1e8, 200).astype("int32") - 1)


class Shape:
    """The schedule as a share of its first peak."""

    def __init__(self, schedule: keras.optimizers.schedules.LearningRateSchedule) -> None:
        self.schedule = schedule
        with backend.outside_graph():
            place = self._first_peak(GRID)
            around = GRID[max(place - 1, 0)], GRID[min(place + 1, len(GRID) - 1)]
            steps = np.unique([GRID[place], *np.linspace(*around, 21).astype("int32")])
            self.peak = max(map(self._on_host, steps))
        if not 0 < self.peak < math.inf or place == len(GRID) - 1:
            raise ValueError(
                f"The schedule {type(schedule).__name__} has no peak above 0, so it has no shape "
                "to follow. To take its rates as they are, leave `learning_rate` out and use the "
                "callback `keras.callbacks.LearningRateScheduler`."
            )

    def at(self, step: Tensor, dtype: str) -> Tensor:
        """A number in [0, 1], for a step that is counted as Keras counts it for a schedule."""
        share = backend.cast(keras.ops.convert_to_tensor(self.schedule(step)), dtype) / self.peak
        return backend.where(share > 0, backend.minimum(share, 1), 0)

    def _first_peak(self, steps: np.ndarray) -> int:
        """Return its index in `steps`. A formula may rise again long after its intended run."""
        place, highest = 0, 0.0
        for index, step in enumerate(steps):
            if (rate := self._on_host(step)) > highest:
                place, highest = index, rate
            elif highest > 0 and rate != highest:
                break
        return place

    def _on_host(self, step: int) -> float:
        rate = self.schedule(keras.ops.convert_to_tensor(step, "int32"))
        return float(keras.ops.convert_to_numpy(rate))
