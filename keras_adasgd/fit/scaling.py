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
        if _scales(callback, max(epochs - 1, 0)):
            before = _Before(statuses, callback)
            listed += [before, callback, _After(before)]
        else:
            listed.append(callback)
    return listed


def _scales(callback: keras.callbacks.Callback, epoch: int) -> bool:
    if isinstance(callback, keras.callbacks.LearningRateScheduler):
        try:  # NaN comes back only from a function that uses the rate it is given.
            return math.isnan(callback.schedule(epoch, math.nan))
        except Exception:  # It takes no rate, or is at fault in a way that Keras will report.
            return False
    return isinstance(callback, keras.callbacks.ReduceLROnPlateau)


class _Before(keras.callbacks.Callback):
    def __init__(self, statuses: Sequence[Status], theirs: keras.callbacks.Callback) -> None:
        super().__init__()
        self._statuses, self._theirs = statuses, theirs
        self.rates: dict[Status, float] = {}

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        # A schedule may set the rate in its first epochs, and scale it later.
        self._note(self._statuses if _scales(self._theirs, epoch) else [])

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._note(self._statuses)

    def _note(self, statuses: Sequence[Status]) -> None:
        self.rates = {status: status.rate() for status in statuses}


class _After(keras.callbacks.Callback):
    def __init__(self, before: _Before) -> None:
        super().__init__()
        self._before = before

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        for status, earlier in self._before.rates.items():
            status.take_as_scaled(earlier)

    on_epoch_end = on_epoch_begin
