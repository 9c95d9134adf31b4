"""Scripts whose run may end before its decay: `EarlyStopping`, and data of unknown length."""

import dataclasses
from collections.abc import Callable

from keras import layers

from benchmarks.job import Trial
from benchmarks.jobs.everyday import images, tables
from benchmarks.jobs.fit import Fit

# A cap that is not meant to be reached.
EPOCHS, PATIENCE = 200, 3


def stopped(write: Callable[[], Fit]) -> Fit:
    return dataclasses.replace(write(), epochs=EPOCHS, patience=PATIENCE)


def normalized() -> Fit:
    parts = []
    for _ in range(3):
        parts += [layers.Dense(64, use_bias=False), layers.BatchNormalization(), layers.ReLU()]
    model = tables.stack(196, *parts, layers.Dense(10, "softmax"))
    return Fit(model, images.CROSS_ENTROPY, *images.fashion(10_000, side=14), 5)


@dataclasses.dataclass
class Streamed:
    """All batches of a script come from a generator, in one epoch."""

    script: Fit

    def run(self, trial: Trial) -> float:
        script, (x, y) = self.script, self.script.train
        trial.compile(script.model, trial.optimizer(), script.loss)
        script.model.fit(((x[r], y[r]) for r in script.batches()), shuffle=False, verbose=0)
        return script.judge(script.model.predict_on_batch(script.validation.x))


def streamed(write: Callable[[], Fit]) -> Streamed:
    return Streamed(write())
