"""The mean loss of a stretch of steps, from the running sums that Keras keeps for an epoch."""

import math
from typing import NamedTuple

import keras
import numpy as np

# A mean is given only if rounding cannot have changed it by more than this share.
TOLERANCE = 0.1


class Sums(NamedTuple):
    """An epoch's losses so far, each times its batch's size, and the sum of those sizes."""

    total: float = 0.0
    weight: float = 0.0
    resolution: float = 0.0  # The most that rounding changes `total` in one step.

    @classmethod
    def of(cls, model: keras.Model) -> "Sums":
        """From the metric that is logged as `loss`, which a `train_step` may bring itself."""
        for metric in reversed(model.metrics):
            if metric.name == "loss" and isinstance(metric, keras.metrics.Mean):
                total, count = (np.asarray(variable.numpy()) for variable in metric.variables)
                if count > 0:
                    return cls(float(total), float(count), float(np.spacing(abs(total))) / 2)
        return cls()

    def has_mean(self, loss: float) -> bool:
        return math.isclose(self.total, loss * self.weight, rel_tol=1e-5)


class IntervalLoss:
    """Collects the growth of the sums, across the ends of epochs, until it is asked for."""

    def __init__(self) -> None:
        self._total = self._weight = self._error = 0.0
        self.begin_epoch()

    def begin_epoch(self) -> None:
        self._seen, self._batches_seen = Sums(), 0

    def add(self, sums: Sums, batches: int) -> None:
        """Take in the sums after so many batches of the epoch."""
        if sums.weight > self._seen.weight:
            self._total += sums.total - self._seen.total
            self._weight += sums.weight - self._seen.weight
            self._error += (batches - self._batches_seen) * sums.resolution
        self._seen, self._batches_seen = sums, batches

    def pop(self) -> float:
        """Return the mean since the last call, or NaN if there is none or rounding hides it."""
        total, weight, error = self._total, self._weight, self._error
        self._total = self._weight = self._error = 0.0
        if weight == 0 or error > TOLERANCE * abs(total):
            return math.nan
        return total / weight
