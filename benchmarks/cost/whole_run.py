"""A run of `fit` as a user sees it, from the call to the last step."""

from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np

from benchmarks.cost import workloads
from benchmarks.cost.compiled import MODES
from benchmarks.cost.turns import Clock, Pause, in_turns
from benchmarks.jobs.fit import steady_pipeline
from keras_adasgd import AdaAdam

EPOCHS, STEPS_PER_TURN = 4, 20
OPTIMIZERS = {"Adam": keras.optimizers.Adam, "AdaAdam": AdaAdam}


class Seconds(NamedTuple):
    first_step: float
    later_steps: float


def side_by_side(model: str, mode: str, steps_per_epoch: int) -> dict[str, Seconds]:
    run = workloads.ALL[model], mode, steps_per_epoch
    return in_turns({name: partial(fit, name, *run) for name in OPTIMIZERS})


@steady_pipeline()
def fit(
    name: str, workload: workloads.Workload, mode: str, steps_per_epoch: int, pause: Pause
) -> Seconds:
    keras.utils.set_random_seed(0)
    model = workload.build()
    batches = [workload.batch(model, seed) for seed in range(steps_per_epoch)]
    x, y = map(np.concatenate, zip(*batches, strict=True))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(OPTIMIZERS[name](), loss, metrics=["accuracy"], jit_compile=MODES[mode])
    clock = Clock(pause)

    def after(batch: int, logs: Any) -> None:
        if batch % STEPS_PER_TURN == 0:
            float(logs["loss"])  # Waits for the device.
            clock.end_turn()

    turns = keras.callbacks.LambdaCallback(on_train_batch_end=after, on_train_end=clock.end_turn)
    model.fit(x, y, workload.batch_size, EPOCHS, verbose=0, callbacks=[turns])
    return Seconds(clock.turns[0], sum(clock.turns[1:]))
