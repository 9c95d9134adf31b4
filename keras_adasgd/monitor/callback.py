"""The callback that records a run."""

import math
import numbers
import os
from typing import TYPE_CHECKING, Any

import keras

from keras_adasgd.monitor.interval_loss import IntervalLoss, Sums

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By default a run gets about RECORDS records. The interval is capped, as a long run may stop early.
RECORDS, LONGEST_INTERVAL, UNKNOWN_INTERVAL = 100, 100, 10
_ESTIMATES = ("learning_rate", "squared_gradient_norm", "local_phase")
_OF_TRIALS = ("curvature", "variance")


class Monitor(keras.callbacks.Callback):
    """A callback that records the loss, the learning rate and the estimates during `fit`.

    ```python
    monitor = Monitor()
    model.fit(x, y, epochs=10, callbacks=[monitor])
    monitor.plot("run.png")
    ```

    Args:
        every: The number of steps between two records. The last step of a `fit` is also recorded.
            With `steps_per_execution`, a record waits for the end of its execution. Defaults to
            None, which is a hundredth of the run but at most 100, or 10 if the length of the run is
            unknown.

    Attributes:
        history: A dict of lists with one entry for each record, which `pandas.DataFrame` accepts.
            `step` counts all batches. `loss` and `skip_rate` are means over the steps since the
            previous record, whereas Keras logs means since the start of the epoch. `learning_rate`,
            `squared_gradient_norm` and `local_phase` come from `optimizer.estimates`. `AdaSGD` adds
            `curvature`, `variance` and the mean `rejection_rate`.
        validation: A dict of the lists `step` and `loss`, with an entry for each validated epoch.
        highest_learning_rates: The optimizer's dict of that name, as of the last record. It stays
            empty for `AdaSGD`, which has one rate for all weights.
    """

    # Keras stops dispatching asynchronously for a callback with `on_train_batch_end`, but not for
    # one with `on_train_batch_begin`. So a step is recorded when the next one begins.
    #
    # On JAX the variables are empty during an epoch, and only asking for `self.model` fills them.
    # So neither the model nor the optimizer is kept, and only a step that is recorded asks.

    def __init__(self, every: int | None = None) -> None:
        super().__init__()
        if every is not None and (
            isinstance(every, bool) or not isinstance(every, numbers.Integral) or every < 1
        ):
            raise ValueError(f"`every` must be a number of steps, an integer ≥ 1, not {every!r}.")
        self._given_every = None if every is None else int(every)
        self.validation: dict[str, list[Any]] = {"step": [], "loss": []}
        names = ("step", "loss", *_ESTIMATES, "skip_rate")
        self.history: dict[str, list[Any]] = {name: [] for name in names}
        self.highest_learning_rates: dict[str, float] = {}
        self._epoch_is_open: bool = False

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the records, with the final decay shaded, and return the matplotlib figure.

        This needs matplotlib, which is the `plot` extra.

        Args:
            path: A file to write, in the format that its ending names. Defaults to None, which
                opens the figure in pyplot: a notebook shows it, as does `pyplot.show()`.
        """
        return self._panels().plot(self.history, self.validation, path)

    def plot_layers(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the highest rate of each weight, with a row for each layer, and return the figure.

        Args:
            path: As for `plot`.
        """
        panels = self._panels()
        if not any(self.highest_learning_rates.values()):
            raise ValueError(
                "No weight has a rate of its own. AdaSGD has one for all, which `plot` draws, and "
                "the other optimizers have none before they have taken a step."
            )
        return panels.plot_layers(self.highest_learning_rates, path)

    def _panels(self) -> Any:
        if not self.history["step"]:
            raise ValueError(
                "There is nothing to plot yet. Train with `model.fit(..., callbacks=[monitor])`."
            )
        try:
            import matplotlib  # noqa: F401
        except ImportError as error:
            raise ImportError(
                "`Monitor` draws with matplotlib, the `plot` extra: `pip install matplotlib`. "
                "The records are in `monitor.history` without it."
            ) from error
        from keras_adasgd.monitor import panels

        return panels

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        optimizer = self.model.optimizer
        if not hasattr(optimizer, "estimates"):
            name = type(getattr(optimizer, "inner_optimizer", optimizer)).__name__
            raise ValueError(
                f"`Monitor` records the estimates of AdaAdam, AdaSOAP or AdaSGD, but the model is "
                f"compiled with {name}. Choose one of those, or leave this callback out."
            )
        self._loss = IntervalLoss()
        self._has_begun = False

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        now = self._estimates()
        if not self._has_begun or now.steps < self._recorded.steps:
            # Not in `on_train_begin`, when `BackupAndRestore` may have yet to load its state. An
            # optimizer that is new, or was set back, goes on from the last record.
            last_step = self.history["step"][-1] if self.history["step"] else 0
            self._offset = max(last_step - now.steps, 0)
            self._every = self._given_every or self._interval(epoch)
            self._mark(now)
        self._has_begun = self._epoch_is_open = True
        self._epoch_start = now.steps
        self._loss.begin_epoch()

    def on_train_batch_begin(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self._epoch_start + batch >= self._due:
            self._loss.add(Sums.of(self.model), batch)
            self._record()

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        # Validation is about to reset the sums.
        if self._epoch_is_open:
            self._close_epoch(Sums.of(self.model))

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        if self._epoch_is_open:
            sums = Sums.of(self.model)
            # If an earlier callback has called `evaluate`, the sums are of its data.
            self._close_epoch(sums if sums.has_mean((logs or {}).get("loss", 0)) else Sums())
        if logs and "val_loss" in logs:
            self.validation["step"].append(self._offset + self._estimates().steps)
            self.validation["loss"].append(float(logs["val_loss"]))

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        if self._has_begun:
            self._record()

    def _interval(self, epoch: int) -> int:
        params = self.params or {}
        steps = ((params.get("epochs") or 0) - epoch) * (params.get("steps") or 0)
        return min(max(steps // RECORDS, 1), LONGEST_INTERVAL) if steps > 0 else UNKNOWN_INTERVAL

    def _estimates(self) -> Any:
        return self.model.optimizer.estimates

    def _close_epoch(self, sums: Sums) -> None:
        self._epoch_is_open = False
        self._loss.add(sums, self._estimates().steps - self._epoch_start)

    def _mark(self, now: Any) -> None:
        """Begin an interval, which ends at the next multiple of `every`."""
        self._recorded = now
        self._due = now.steps + self._every - (self._offset + now.steps) % self._every

    def _record(self) -> None:
        now, before = self._estimates(), self._recorded
        if (steps := now.steps - before.steps) <= 0:
            return
        record = {
            "step": self._offset + now.steps,
            "loss": self._loss.pop(),
            **{name: getattr(now, name) for name in _ESTIMATES},
            "skip_rate": (now.skipped_steps - before.skipped_steps) / steps,
        }
        if hasattr(now, "rejected_steps"):
            record |= {name: getattr(now, name) for name in _OF_TRIALS}
            record["rejection_rate"] = (now.rejected_steps - before.rejected_steps) / steps
        earlier = [math.nan] * len(self.history["step"])  # The optimizer may have been another.
        for name in self.history | record:
            self.history.setdefault(name, list(earlier)).append(record.get(name, math.nan))
        self.highest_learning_rates = getattr(self.model.optimizer, "highest_learning_rates", {})
        self._mark(now)
