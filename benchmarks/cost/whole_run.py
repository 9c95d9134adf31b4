"""A run of `fit` as a user sees it, from the call to the last step.

Each optimizer has a new process, in which nothing has been traced or compiled yet. The two take
turns, so that a change in the machine's speed meets both.
"""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import keras
import numpy as np

from benchmarks.cost import workloads
from benchmarks.cost.compiled import BACKEND, MODES
from keras_adasgd import AdaAdam

EPOCHS, STEPS_PER_TURN = 4, 20
OPTIMIZERS = {"Adam": keras.optimizers.Adam, "AdaAdam": AdaAdam}


class Seconds(NamedTuple):
    first_step: float
    later_steps: float


def side_by_side(model: str, mode: str, steps_per_epoch: int) -> dict[str, Seconds]:
    context, running = multiprocessing.get_context("spawn"), {}
    results: dict[str, Seconds] = {}
    for name in OPTIMIZERS:
        running[name], theirs = context.Pipe()
        arguments = theirs, name, model, mode, steps_per_epoch
        context.Process(target=_serve, args=arguments, daemon=True).start()
        theirs.close()  # Or a process that fails would be waited for for ever.
    for connection in running.values():
        connection.recv()
    while len(results) < len(running):
        for name, connection in running.items():
            connection.send(None)
            if (seconds := connection.recv()) is not None:
                results[name] = seconds
    return results


def _serve(connection: Connection, name: str, model: str, mode: str, steps_per_epoch: int) -> None:
    def wait_for_turn() -> None:
        connection.send(None)
        connection.recv()

    connection.send(fit(name, workloads.ALL[model], mode, steps_per_epoch, wait_for_turn))


def fit(
    name: str,
    workload: workloads.Workload,
    mode: str,
    steps_per_epoch: int,
    pause: Callable[[], None],
) -> Seconds:
    """The clock stands still in `pause`, which is called before the run and between its turns."""
    keras.utils.set_random_seed(0)
    model = workload.build()
    batches = [workload.batch(model, seed) for seed in range(steps_per_epoch)]
    x, y = map(np.concatenate, zip(*batches, strict=True))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(OPTIMIZERS[name](), loss, metrics=["accuracy"], jit_compile=MODES[mode])
    data, clock = _data(x, y, workload.batch_size), _Clock(pause)
    model.fit(**data, epochs=EPOCHS, verbose=0, callbacks=[clock])
    return Seconds(clock.turns[0], sum(clock.turns[1:]) + time.perf_counter() - clock.since)


def _data(x: np.ndarray, y: np.ndarray, batch_size: int) -> dict[str, Any]:
    if BACKEND != "tensorflow":
        return {"x": x, "y": y, "batch_size": batch_size}
    import tensorflow as tf

    # Keras's own pipeline for arrays tunes itself, and here that stalls the end of some epochs for
    # many seconds, whatever the optimizer.
    options = tf.data.Options()
    options.autotune.enabled = False
    batches = tf.data.Dataset.from_tensor_slices((x, y)).batch(batch_size).with_options(options)
    return {"x": batches, "shuffle": False}


class _Clock(keras.callbacks.Callback):
    def __init__(self, pause: Callable[[], None]) -> None:
        super().__init__()
        self._pause = pause
        self.turns: list[float] = []
        self._next_turn()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if batch % STEPS_PER_TURN == 0:
            float(logs["loss"])  # Waits for the device.
            self.turns.append(time.perf_counter() - self.since)
            self._next_turn()

    def _next_turn(self) -> None:
        self._pause()
        self.since = time.perf_counter()
