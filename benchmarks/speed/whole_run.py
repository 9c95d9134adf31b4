"""A run of `fit` as a user sees it, from the call to the last step."""

import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import keras
import numpy as np

from benchmarks.speed import workloads
from benchmarks.speed.compiled import MODES
from keras_adasgd import AdaAdam

EPOCHS, STEPS_PER_EPOCH = 4, 500
OPTIMIZERS = {"Adam": keras.optimizers.Adam, "AdaAdam": AdaAdam}


class Seconds(NamedTuple):
    first_step: float
    whole_run: float


def medians(model: str, mode: str, rounds: int) -> dict[str, Seconds]:
    """Each run has a new process, in which nothing has been traced or compiled yet."""
    runs: dict[str, list[Seconds]] = {name: [] for name in OPTIMIZERS}
    context = multiprocessing.get_context("spawn")
    for number in range(rounds):
        for name in sorted(OPTIMIZERS, reverse=number % 2 == 1):
            with ProcessPoolExecutor(1, context) as pool:
                runs[name].append(pool.submit(fit, name, model, mode, STEPS_PER_EPOCH).result())
    return {
        name: Seconds(*map(statistics.median, zip(*times, strict=True)))
        for name, times in runs.items()
    }


def fit(name: str, model_name: str, mode: str, steps_per_epoch: int) -> Seconds:
    keras.utils.set_random_seed(0)
    workload = workloads.ALL[model_name]
    model = workload.build()
    batches = [workload.batch(model, seed) for seed in range(steps_per_epoch)]
    x, y = map(np.concatenate, zip(*batches, strict=True))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(OPTIMIZERS[name](), loss, metrics=["accuracy"], jit_compile=MODES[mode])
    clock = _FirstStep()
    start = time.perf_counter()
    model.fit(x, y, workload.batch_size, EPOCHS, verbose=0, callbacks=[clock])
    return Seconds(clock.ended - start, time.perf_counter() - start)


class _FirstStep(keras.callbacks.Callback):
    ended = 0.0

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if not self.ended:
            float(logs["loss"])  # Waits for the device.
            self.ended = time.perf_counter()
