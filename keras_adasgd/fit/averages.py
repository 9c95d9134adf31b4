"""Lets validation, callbacks and the final model of `fit` see the averaged weights."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import keras

from keras_adasgd.backend import keras_private
from keras_adasgd.optimizers.adaadam import AdaAdam
from keras_adasgd.optimizers.averaging import Average


class Averages(keras.callbacks.Callback):
    """Swaps the average in and out. It must follow `RunLength`, which begins any new run.

    Args:
        theirs: The user's callbacks.
        epochs: The number of epochs that this call of `fit` will run.
        steps: `steps_per_epoch`, as given to `fit`.
    """

    def __init__(
        self, optimizers: Sequence[AdaAdam], theirs: Sequence[Any], epochs: int, steps: int | None
    ) -> None:
        super().__init__()
        self._optimizers = optimizers
        self._theirs, self._epochs, self._steps = theirs, epochs, steps
        self._wanted: list[AdaAdam] = []

    def set_params(self, params: dict[str, Any]) -> None:
        """Keras calls it once it knows the data's length, and before it compiles the step."""
        super().set_params(params)
        model, is_unknown = self.model, not (params.get("steps") or self._steps)
        may_stop = any(isinstance(c, keras.callbacks.EarlyStopping) for c in self._theirs)
        has_ema = any(getattr(o, "use_ema", False) for o in (model.optimizer, *self._optimizers))
        self._wanted = []
        for optimizer in self._optimizers:
            # The first epoch counts the steps, so any later one has its decay.
            no_end = is_unknown and self._epochs == 1 and not optimizer.shared.plan.total_steps
            if optimizer.extras.keep_average(by_default=(may_stop or no_end) and not has_ema):
                self._wanted.append(optimizer)
        if not all(average.is_in_step for average in self._averages()):
            model.train_function = None

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        # Undo the swaps in reverse order, since two optimizers may share a weight. A new run starts
        # from the average that the model holds.
        for optimizer in reversed(self._optimizers):
            if optimizer.extras.average and not optimizer.shared.run.read_on_host().restart:
                optimizer.extras.average.swap_out()

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        self._swap_in()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        self._swap_in()

    @contextlib.contextmanager
    def throughout_fit(self) -> Iterator[None]:
        """Covers what no callback is told of: checkpoints within an epoch, and errors."""
        with contextlib.ExitStack() as stack:
            stack.callback(self._swap_in)
            for callback in self._theirs:
                if isinstance(callback, keras.callbacks.ModelCheckpoint):
                    stack.enter_context(keras_private.saving_within(callback, self._swapped_in))
            yield

    def _averages(self) -> list[Average]:
        return [each.extras.average for each in self._wanted if each.extras.average]

    def _swap_in(self) -> None:
        for optimizer in self._wanted:
            if optimizer.extras.average and not keras_private.is_empty(optimizer):
                optimizer.extras.average.swap_in()

    @contextlib.contextmanager
    def _swapped_in(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.model is not None:  # On JAX, asking for it brings the variables up to date.
                for average in self._averages():
                    stack.enter_context(average.swapped_in())
            yield
