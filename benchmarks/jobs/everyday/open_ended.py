"""Scripts whose run may end before its decay: `EarlyStopping`, and data of unknown length."""

import dataclasses
from collections.abc import Callable

from keras import layers

from benchmarks.job import Run, Trial
from benchmarks.jobs.everyday import images, tables
from benchmarks.jobs.fit import Fit, stopped

# A cap that is not meant to be reached.
EPOCHS, PATIENCE = 200, 3


def until_stopped(write: Callable[[], Fit]) -> Fit:
    return stopped(dataclasses.replace(write(), epochs=EPOCHS), PATIENCE)


def normalized() -> Fit:
    parts = []
    for _ in range(3):
        parts += [layers.Dense(64, use_bias=False), layers.BatchNormalization(), layers.ReLU()]
    model = tables.stack(196, *parts, layers.Dense(10, "softmax"))
    return Fit(model, images.CROSS_ENTROPY, *images.fashion(10_000, side=14), 5)


def streamed(write: Callable[[], Fit], trial: Trial) -> Run:
    """All batches of a script come from a generator, in one epoch."""
    x, y = (script := write()).train
    trial.compile(script.model, trial.optimizer(), script.loss)
    script.model.fit(((x[r], y[r]) for r in script.batches()), shuffle=False, verbose=0)
    return script.result()
