"""Prints the loss of AdaSOAP at a fixed rate beside that of HeavyBall's SOAP, on PyTorch.

pip install heavyball
KERAS_BACKEND=torch python -m benchmarks.published_soap
"""

import math
import statistics
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from benchmarks import data
from benchmarks.markdown import table
from keras_adasgd import AdaSOAP

RATES, SEEDS = (0.001, 0.003), range(2)
STEPS, BATCH = 600, 128

# Takes the model and a rate, and gives a function that steps on the parameters' `grad`.
Maker = Callable[[keras.Model, float], Callable[[], Any]]


def ours(model: keras.Model, rate: float) -> Callable[[], Any]:
    # A run of unknown length would get Adam's memory in place of SOAP's.
    optimizer = AdaSOAP(min_learning_rate=rate, max_learning_rate=rate, total_steps=STEPS)
    weights = model.trainable_variables
    return lambda: optimizer.apply([weight.value.grad for weight in weights], weights)


def published(model: keras.Model, rate: float) -> Callable[[], Any]:
    import heavyball

    heavyball.utils.compile_mode = None
    return heavyball.SOAP(model.parameters(), rate, weight_decay=0).step


def adam(model: keras.Model, rate: float) -> Callable[[], Any]:
    import torch

    return torch.optim.Adam(model.parameters(), rate).step


def test_loss(splits: data.Splits, make: Maker, rate: float, seed: int) -> float:
    """Return the test loss of an autoencoder with the widths 64, 16 and 64."""
    keras.utils.set_random_seed(seed)
    widths = (64, "relu"), (16, None), (64, "relu"), (196, "sigmoid")
    model = keras.Sequential([keras.Input((196,)), *(keras.layers.Dense(*w) for w in widths)])
    step, loss = make(model, rate), keras.losses.MeanSquaredError()
    for rows in np.random.default_rng(seed).integers(len(splits.train.x), size=(STEPS, BATCH)):
        model.zero_grad()
        loss(splits.train.y[rows], model(splits.train.x[rows])).backward()
        step()
    return loss(splits.test.y, model(splits.test.x)).item()


def main() -> None:
    if keras.backend.backend() != "torch":
        raise SystemExit("HeavyBall needs PyTorch: set KERAS_BACKEND=torch.")
    data.require_module("heavyball", "heavyball")
    splits = data.fashion_mnist_reconstruction()
    makers = {"AdaSOAP": ours, "HeavyBall's SOAP": published, "Adam": adam}

    def cell(make: Maker, rate: float) -> str:
        mean = statistics.fmean(test_loss(splits, make, rate, seed) for seed in SEEDS)
        return f"{mean:.5f}" if math.isfinite(mean) else "diverged"

    rows = ([f"{rate:g}", *(cell(make, rate) for make in makers.values())] for rate in RATES)
    print(table(["Rate", *makers], rows))


if __name__ == "__main__":
    main()
