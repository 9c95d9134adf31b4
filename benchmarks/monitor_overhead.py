"""Measures by how much `Monitor` slows `fit`.

    python benchmarks/monitor_overhead.py
    KERAS_BACKEND=jax python benchmarks/monitor_overhead.py --every 10

Each round times three runs of one compiled model from the same state: two plain and one monitored,
in an order that rotates. The ratio of the two plain runs shows the noise of the machine. The
network is small, since the callback's cost does not depend on the step's and counts most there.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence

import keras
import numpy as np

import keras_adasgd

BATCH_SIZE = 128
KINDS = ("plain", "monitored", "plain again")


def make_run(optimizer: str, steps: int, every: int) -> Callable[[str], float]:
    """A function that trains for one epoch in one of `KINDS`, and returns the seconds."""
    keras.utils.set_random_seed(0)
    generator = np.random.default_rng(0)
    x = generator.standard_normal((steps * BATCH_SIZE, 256), "float32")
    y = (x @ generator.standard_normal((256, 10), "float32")).argmax(axis=1)
    hidden = [keras.layers.Dense(256, "relu") for _ in range(2)]
    model = keras.Sequential([keras.Input((256,)), *hidden, keras.layers.Dense(10, "softmax")])
    model.compile(getattr(keras_adasgd, optimizer)(), "sparse_categorical_crossentropy")
    model.optimizer.build(model.trainable_variables)
    state = [(variable, variable.numpy()) for variable in model.weights + model.optimizer.variables]

    def run(kind: str) -> float:
        for variable, value in state:
            variable.assign(value)
        callbacks = [keras_adasgd.Monitor(every)] if kind == "monitored" else []
        start = time.perf_counter()
        model.fit(x, y, batch_size=BATCH_SIZE, shuffle=False, verbose=0, callbacks=callbacks)
        return time.perf_counter() - start

    return run


def measure(run: Callable[[str], float], rounds: int) -> dict[str, list[float]]:
    run("monitored")  # Compiles.
    seconds: dict[str, list[float]] = {kind: [] for kind in KINDS}
    for round_number in range(rounds):
        first = round_number % len(KINDS)
        for kind in KINDS[first:] + KINDS[:first]:
            seconds[kind].append(run(kind))
    return seconds


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be an integer ≥ 1, not {text}")
    return int(text)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    optimizers = [name for name in ("AdaSGD", "AdaAdam") if name in keras_adasgd.__all__]
    default = "default: %(default)s"
    parser.add_argument("--optimizer", choices=optimizers, default="AdaSGD", help=default)
    parser.add_argument("--every", type=positive, default=100, help=default)
    parser.add_argument("--steps", type=positive, default=500, help=f"of one run ({default})")
    parser.add_argument("--rounds", type=positive, default=21, help=default)
    flags = parser.parse_args(argv)

    seconds = measure(make_run(flags.optimizer, flags.steps, flags.every), flags.rounds)
    step_time = 1000 * statistics.median(seconds["plain"]) / flags.steps
    print(
        f"{flags.optimizer} on {keras.backend.backend()}, {step_time:.2f} ms a step, "
        f"every={flags.every}, {flags.rounds} rounds of {flags.steps} steps"
    )
    for kind in KINDS[1:]:
        low, median, high = np.percentile(np.divide(seconds[kind], seconds["plain"]), [25, 50, 75])
        print(f"{kind} / plain: median {median:.3f}, quartiles {low:.3f} to {high:.3f}")


if __name__ == "__main__":
    main()
