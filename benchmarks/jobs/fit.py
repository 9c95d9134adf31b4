"""An ordinary script of `compile` and `fit`, which is judged at its best epoch."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import keras
import numpy as np

from benchmarks.data import Split
from benchmarks.job import Run, Trial

# A run is validated about this many times.
CHECKS = 10


class Script(Protocol):
    def run(self, trial: Trial) -> float:
        """Train, and return the lowest validation loss."""


def scripted(write: Callable[[], Script]) -> Callable[[Trial], Run]:
    """Turn a function that writes a script into a job's `train`."""
    return lambda trial: Run(write().run(trial))


@dataclass
class Fit:
    """`compile` and `fit`, or a loop over `train_on_batch`.

    It is judged after each epoch by the loss on the validation data, with the class weights and
    without the penalties: a user gains nothing from a lower penalty.

    Attributes:
        steps_per_epoch: Cuts the passes over the data into shorter epochs.
        patience: The patience of `EarlyStopping`, if the script has it.
        by_batch: Call `train_on_batch`, so that the optimizer does not learn the run's length.
    """

    model: keras.Model
    loss: Any
    train: Split
    validation: Split
    epochs: int
    batch_size: int = 32
    steps_per_epoch: int | None = None
    class_weight: dict[int, float] | None = None
    patience: int | None = None
    by_batch: bool = False
    shuffle: bool = True
    metrics: list[str] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return self.epochs * (
            self.steps_per_epoch or math.ceil(len(self.train.y) / self.batch_size)
        )

    def run(self, trial: Trial) -> float:
        # Running an epoch in one call changes no step, and saves most of TensorFlow's time.
        batches_together = keras.backend.backend() == "tensorflow" and not self.by_batch
        together = self.steps // self.epochs if batches_together else 1
        options = {"metrics": self.metrics, "steps_per_execution": together}
        trial.compile(self.model, trial.optimizer(steps=self.steps), self.loss, **options)
        if self.by_batch:
            return lowest(self._epochs_by_batch())
        losses: list[float] = []

        def validate(epoch: int, logs: dict[str, float]) -> None:
            logs["val_loss"] = self.judge(judge.model.predict_on_batch(self.validation.x))
            losses.append(logs["val_loss"])

        judge = keras.callbacks.LambdaCallback(on_epoch_end=validate)
        callbacks = [judge]
        if self.patience is not None:
            callbacks.append(keras.callbacks.EarlyStopping(patience=self.patience, mode="min"))
        x, y = self.train
        if self.steps_per_epoch is not None:
            rows = np.concatenate(list(self.batches()))
            x, y = x[rows], y[rows]
        self.model.fit(
            x,
            y,
            batch_size=self.batch_size,
            epochs=self.epochs,
            steps_per_epoch=self.steps_per_epoch,
            shuffle=self.shuffle and self.steps_per_epoch is None,
            class_weight=self.class_weight,
            callbacks=callbacks,
            verbose=0,
        )
        return lowest(losses)

    def mean_loss(self) -> keras.Loss:
        loss = keras.losses.get(self.loss)
        return loss if isinstance(loss, keras.Loss) else _Mean(loss)

    def judge(self, predictions: Any) -> float:
        y = self.validation.y
        return float(self.mean_loss()(y, predictions, sample_weight=self.weights_of(y)))

    def weights_of(self, labels: np.ndarray) -> np.ndarray | None:
        if self.class_weight is None:
            return None
        table = np.array([self.class_weight[c] for c in range(len(self.class_weight))], "float32")
        return table[labels.reshape(-1).astype(int)]

    def batches(self) -> Iterable[np.ndarray]:
        """The rows of each step's batch. With `shuffle`, every pass has an order of its own."""
        generator = np.random.default_rng(np.random.randint(2**31 - 1))
        count = len(self.train.y)
        ordering: Any = generator.permutation if self.shuffle else np.arange
        passes = (ordering(count)[: count - count % self.batch_size] for _ in itertools.count())
        every = (rows for order in passes for rows in order.reshape(-1, self.batch_size))
        return itertools.islice(every, self.steps)

    def _epochs_by_batch(self) -> Iterable[float]:
        for step, rows in enumerate(self.batches(), 1):
            x, y = self.train.x[rows], self.train.y[rows]
            self.model.train_on_batch(x, y, self.weights_of(y))
            if step % (self.steps // self.epochs) == 0:
                yield self.judge(self.model.predict_on_batch(self.validation.x))


class _Mean(keras.Loss):
    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        super().__init__(name="mean")
        self._function = function

    def call(self, y_true: Any, y_pred: Any) -> Any:
        return self._function(y_true, y_pred)


def lowest(losses: Iterable[float]) -> float:
    """Infinite if no loss is a number."""
    return min((loss for loss in losses if not math.isnan(loss)), default=math.inf)


def balanced(labels: np.ndarray) -> dict[int, float]:
    """The class weights under which every class counts the same."""
    counts = np.bincount(labels.reshape(-1).astype(int))
    return {c: len(labels) / (len(counts) * max(int(n), 1)) for c, n in enumerate(counts)}
