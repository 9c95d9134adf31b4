"""The command line and the data that the scripts share."""

import argparse
import statistics
from collections.abc import Callable, Sequence

import keras
import numpy as np
from sklearn.datasets import load_digits

from keras_adasgd import AdaAdam

MakeOptimizer = Callable[[], keras.Optimizer]


def main(
    train: Callable[[MakeOptimizer, int], float],
    *,
    adam: MakeOptimizer,
    adaadam: MakeOptimizer = AdaAdam,
    epochs: int,
    measure: str,
    arguments: Sequence[str] | None = None,
) -> float:
    """Train on each seed, and print and return the mean of what `train` measures."""
    optimizers = {"adaadam": adaadam, "adam": adam}
    parser = argparse.ArgumentParser(description=f"Prints the {measure}.")
    parser.add_argument("--optimizer", choices=optimizers, default="adaadam")
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--seeds", type=int, default=1, metavar="N", help="seeds 0 to N − 1")
    flags = parser.parse_args(arguments)
    if min(flags.epochs, flags.seeds) < 1:
        parser.error("--epochs and --seeds must be at least 1")
    if keras.backend.backend() != "tensorflow":
        parser.error("a GradientTape needs KERAS_BACKEND=tensorflow")
    results = []
    for seed in range(flags.seeds):
        keras.utils.set_random_seed(seed)
        results.append(train(optimizers[flags.optimizer], flags.epochs))
        print(f"Seed {seed}: {results[-1]:.4g}", flush=True)
    print(f"Mean {measure}: {statistics.fmean(results):.4g}")
    return statistics.fmean(results)


def digits() -> tuple[np.ndarray, np.ndarray]:
    """Alpaydin and Kaynak's 8 × 8 images in [0, 1]: 1,280 to train on, and the rest."""
    images = np.random.default_rng(0).permutation(load_digits().data / 16).astype("float32")
    return images[:1280], images[1280:]


def mlp(
    inputs: int, *widths: int, activation: str = "relu", last: str | None = None
) -> keras.Model:
    hidden = [keras.layers.Dense(width, activation) for width in widths[:-1]]
    return keras.Sequential([keras.Input((inputs,)), *hidden, keras.layers.Dense(widths[-1], last)])
