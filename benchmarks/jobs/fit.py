"""An ordinary script of `compile` and `fit`, which is judged by the weights that it ends with."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol
from unittest import mock

import keras
import numpy as np

from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs import metrics

EVALUATION_BATCH = 1000


class Script(Protocol):
    def run(self, trial: Trial) -> Run: ...


def scripted(write: Callable[[], Script]) -> Callable[[Trial], Run]:
    """Turn a function that writes a script into a job's `train`."""
    return lambda trial: write().run(trial)


@contextlib.contextmanager
def steady_pipeline() -> Iterator[None]:
    """On TensorFlow, Keras's pipeline for arrays tunes itself. That can stall the end of an epoch
    for many seconds, whatever the optimizer. Turning it off changes no batch.
    """
    with contextlib.ExitStack() as stack:
        if keras.backend.backend() == "tensorflow":
            import tensorflow as tf

            (options := tf.data.Options()).autotune.enabled = False
            untuned = functools.partial(options.merge, tf.data.Options())
            stack.enter_context(mock.patch.object(tf.data, "Options", untuned))
        yield


@dataclass
class Fit:
    """`compile` and `fit`, or a loop over `train_on_batch`.

    The test loss has the class weights, but no penalties: a user gains nothing from a lower one.

    Attributes:
        steps_per_epoch: Cuts the passes over the data into shorter epochs.
        validation: `fit` validates on it. Without it, a peer's rate is chosen on the test data.
        more_epochs: Those of a second `fit`.
        by_batch: Call `train_on_batch`, so that the optimizer does not learn the run's length.
        optimizer: Gives the script's optimizer for a run of some steps, through the trial.
        metric: The default is the error of a classifier, or else the unexplained variance.
        by_metric: The metric is the score, and the loss stands beside it.
    """

    model: keras.Model
    loss: Any
    train: Split
    test: Split
    epochs: int
    batch_size: int = 32
    steps_per_epoch: int | None = None
    class_weight: dict[int, float] | None = None
    validation: Split | None = None
    callbacks: list[keras.callbacks.Callback] = field(default_factory=list)
    compiled_metrics: list[Any] = field(default_factory=list)
    more_epochs: int = 0
    by_batch: bool = False
    shuffle: bool = True
    optimizer: Callable[[Trial, int], keras.Optimizer] = lambda t, steps: t.optimizer(steps=steps)
    metric: metrics.Metric | None = None
    by_metric: bool = False

    @property
    def steps(self) -> int:
        per_pass = math.ceil(len(self.train.y) / self.batch_size)
        return self.epochs * (self.steps_per_epoch or per_pass)

    def run(self, trial: Trial) -> Run:
        self.fit(trial)
        return self.result()

    @steady_pipeline()
    def fit(self, trial: Trial) -> None:
        # Running an epoch in one call changes no step, and saves most of TensorFlow's time.
        batches_together = keras.backend.backend() == "tensorflow" and not self.by_batch
        together = self.steps // self.epochs if batches_together else 1
        options = {"metrics": self.compiled_metrics, "steps_per_execution": together}
        trial.compile(self.model, self.optimizer(trial, self.steps), self.loss, **options)
        x, y = self.train
        if self.by_batch:
            for rows in self.batches():
                self.model.train_on_batch(x[rows], y[rows], self.weights_of(y[rows]))
            return
        if self.steps_per_epoch is not None:
            rows = np.concatenate(list(self.batches()))
            x, y = x[rows], y[rows]
        validation = self.validation and (*self.validation, self.weights_of(self.validation.y))
        for epochs in filter(None, (self.epochs, self.more_epochs)):
            self.model.fit(
                *(x, y, self.batch_size, epochs),
                steps_per_epoch=self.steps_per_epoch,
                shuffle=self.shuffle and self.steps_per_epoch is None,
                class_weight=self.class_weight,
                validation_data=validation,
                validation_batch_size=EVALUATION_BATCH,
                callbacks=self.callbacks,
                verbose=0,
            )

    def result(self) -> Run:
        score, beside = self._figures(self.test)
        validation = self._figures(self.validation)[0] if self.validation else score
        if not math.isfinite(score + beside + validation):
            return Run(math.inf, math.inf)
        return Run(score, validation, beside, steps=int(self.model.optimizer.iterations))

    def _figures(self, split: Split) -> tuple[float, float]:
        predictions = self.model.predict(split.x, EVALUATION_BATCH, verbose=0)
        metric = self.metric or metrics.usual(self.loss, split.y)
        loss = self.loss_of(split.y, predictions)
        figure = metric(split.y, predictions, self.weights_of(split.y))
        return (figure, loss) if self.by_metric else (loss, figure)

    def loss_of(self, y: np.ndarray, predictions: Any) -> float:
        loss = keras.losses.get(self.loss)
        if isinstance(loss, keras.Loss):
            return float(loss(y, predictions, self.weights_of(y)))
        each, weights = keras.ops.convert_to_numpy(loss(y, predictions)), self.weights_of(y)
        return float(np.mean(each if weights is None else each * weights))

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


def stopped(script: Fit, patience: int, restores: bool = False, monitor: str = "val_loss") -> Fit:
    """Add `EarlyStopping`. Like many a script, one without validation data watches its test."""
    script.validation = script.validation or script.test
    options = {"patience": patience, "restore_best_weights": restores}
    script.callbacks.append(keras.callbacks.EarlyStopping(monitor, **options))
    return script


def balanced(labels: np.ndarray) -> dict[int, float]:
    """The class weights under which every class counts the same."""
    counts = np.bincount(labels.reshape(-1).astype(int))
    return {c: len(labels) / (len(counts) * max(int(n), 1)) for c, n in enumerate(counts)}
