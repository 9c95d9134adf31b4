"""Tells a callback that scales the learning rate from one that sets it.

The optimizer sees only the number that was written. A factor must last as a factor, even if it was
applied to a first guess, to a step of the warm-up or to the last step of the decay.
"""

import math
from collections.abc import Sequence
from typing import Any

import keras

from keras_adasgd.common.status import Status


def bracketed(
    callbacks: Sequence[keras.callbacks.Callback], statuses: Sequence[Status], epochs: int
) -> list[keras.callbacks.Callback]:
    """The callbacks, with one of ours on either side of each that scales the rate."""
    listed = []
    for callback in callbacks:
        if _scales(callback, epochs):
            before = _Before(statuses)
            listed += [before, callback, _After(before)]
        else:
            listed.append(callback)
    return listed


def _scales(callback: keras.callbacks.Callback, epochs: int) -> bool:
    if isinstance(callback, keras.callbacks.LearningRateScheduler):
        try:  # NaN comes back only from a function that uses the rate it is given.
            return math.isnan(callback.schedule(max(epochs - 1, 0), math.nan))
        except Exception:  # It takes no rate, or is at fault in a way that Keras will report.
            return False
    return isinstance(callback, keras.callbacks.ReduceLROnPlateau)


class _Before(keras.callbacks.Callback):
    def __init__(self, statuses: Sequence[Status]) -> None:
        super().__init__()
        self.statuses = statuses

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self.rates = [status.rate() for status in self.statuses]

    on_epoch_end = on_epoch_begin


class _After(keras.callbacks.Callback):
    def __init__(self, before: _Before) -> None:
        super().__init__()
        self._before = before

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        for status, earlier in zip(self._before.statuses, self._before.rates, strict=True):
            status.take_as_scaled(earlier)

    on_epoch_end = on_epoch_begin
