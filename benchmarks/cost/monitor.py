"""Measures by how much `Monitor` slows `fit`.

Each round times three runs of one compiled model from the same state: two plain and one monitored,
in an order that rotates. The ratio of the two plain runs shows the noise of the machine. That
noise does not touch the last figure, the share of a monitored run that is spent in the callback.
The network is small, since the callback's cost does not depend on the step's and counts most there.
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

import keras_adasgd

BATCH_SIZE, STEPS = 128, 500
KINDS = ("plain", "monitored", "plain again")


class Seconds(NamedTuple):
    in_all: float
    in_callback: float


def timed_monitor(every: int, calls: list[float]) -> keras_adasgd.Monitor:
    """A monitor that appends the seconds of each call of its hooks to `calls`."""

    def timed(hook: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        start = time.perf_counter()
        hook(*args, **kwargs)
        calls.append(time.perf_counter() - start)

    monitor = keras_adasgd.Monitor(every)
    for name in vars(keras_adasgd.Monitor):
        if name.startswith("on_"):
            setattr(monitor, name, functools.partial(timed, getattr(monitor, name)))
    return monitor


def make_run(optimizer: str, steps: int, every: int) -> Callable[[str], Seconds]:
    """A function that trains for one epoch in one of `KINDS`."""
    keras.utils.set_random_seed(0)
    generator = np.random.default_rng(0)
    x = generator.standard_normal((steps * BATCH_SIZE, 256), "float32")
    y = (x @ generator.standard_normal((256, 10), "float32")).argmax(axis=1)
    hidden = [keras.layers.Dense(256, "relu") for _ in range(2)]
    model = keras.Sequential([keras.Input((256,)), *hidden, keras.layers.Dense(10, "softmax")])
    model.compile(getattr(keras_adasgd, optimizer)(), "sparse_categorical_crossentropy")
    model.optimizer.build(model.trainable_variables)
    state = [(variable, variable.numpy()) for variable in model.weights + model.optimizer.variables]

    def run(kind: str) -> Seconds:
        for variable, value in state:
            variable.assign(value)
        calls: list[float] = []
        callbacks = [timed_monitor(every, calls)] if kind == "monitored" else []
        start = time.perf_counter()
        model.fit(x, y, batch_size=BATCH_SIZE, shuffle=False, verbose=0, callbacks=callbacks)
        return Seconds(time.perf_counter() - start, sum(calls))

    return run


def measure(run: Callable[[str], Seconds], rounds: int) -> dict[str, list[Seconds]]:
    run("monitored")  # Compiles.
    seconds: dict[str, list[Seconds]] = {kind: [] for kind in KINDS}
    for round_number in range(rounds):
        first = round_number % len(KINDS)
        for kind in KINDS[first:] + KINDS[:first]:
            seconds[kind].append(run(kind))
    return seconds


def monitor_rows(flags: argparse.Namespace) -> Iterator[list[str]]:
    yield ["Ratio", "Lower quartile", "Median", "Upper quartile"]
    runs = measure(make_run(flags.optimizer, STEPS, flags.every), flags.rounds)
    seconds = {kind: [run.in_all for run in runs[kind]] for kind in KINDS}
    ratios = {f"{kind} / plain": np.divide(seconds[kind], seconds["plain"]) for kind in KINDS[1:]}
    ratios["in the callback / monitored"] = [r.in_callback / r.in_all for r in runs["monitored"]]
    for name, values in ratios.items():
        yield [name, *(f"{value:.3f}" for value in np.percentile(values, [25, 50, 75]))]
