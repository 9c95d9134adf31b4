"""A model that is trained for a fixed number of steps, and judged by its test loss at the end."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import keras
import numpy as np

from benchmarks.data import Split, Splits
from benchmarks.job import Run, Trial
from benchmarks.jobs import metrics
from keras_adasgd import Monitor

EVALUATION_BATCH = 500


@dataclass(frozen=True)
class Task:
    """A seed fixes the initial weights, the dropout masks and the batches, for every optimizer.

    The loss is the cross-entropy of logits if the targets are integers, and else the squared error.
    A run has diverged if a loss is not finite, or its validation loss is above the untrained one.
    """

    load_data: Callable[[], Splits]
    build_model: Callable[[], keras.Model]
    batch_size: int
    steps: int

    def __call__(self, trial: Trial) -> Run:
        train, validation, test = _loaded(self.load_data)
        keras.utils.set_random_seed(trial.seed)  # Loading may have drawn from it.
        model, steps = self.build_model(), self.steps
        kind = metrics.from_logits() if train.y.dtype == "int32" else "mse"
        optimizer = trial.optimizer(steps=steps)
        trial.compile(model, optimizer, kind)

        def loss(split: Split) -> float:
            return float(model.evaluate(*split, batch_size=EVALUATION_BATCH, verbose=0))

        untrained = loss(validation)
        monitors = [Monitor()] if hasattr(optimizer, "estimates") else []
        examples = batches(train, self.batch_size, steps, trial.seed)
        model.fit(examples, steps_per_epoch=steps, shuffle=False, verbose=0, callbacks=monitors)

        run = Run(loss(test), validation_loss := loss(validation))
        if not (validation_loss <= untrained and math.isfinite(run.score)):
            return Run(math.inf, math.inf)
        predictions = model.predict(test.x, EVALUATION_BATCH, verbose=0)
        beside = metrics.usual(kind, test.y)(test.y, predictions, None)
        peak = max(monitors[0].history["learning_rate"]) if monitors else None
        return run._replace(beside=beside, peak_rate=peak)


@functools.lru_cache(maxsize=1)
def _loaded(load_data: Callable[[], Splits]) -> Splits:
    return load_data()


def batches(split: Split, size: int, steps: int, seed: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Full batches, reshuffled for every epoch."""
    per_epoch = len(split.x) // size
    if per_epoch == 0:
        raise ValueError(f"A batch of {size} exceeds the {len(split.x)} training examples.")
    generator = np.random.default_rng(seed)
    for step in range(steps):
        start = step % per_epoch * size
        if start == 0:
            order = generator.permutation(len(split.x))
        yield tuple(array.take(order[start : start + size], axis=0) for array in split)
