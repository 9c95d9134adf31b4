"""Scripts on images."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from benchmarks import data
from benchmarks.data import Split
from benchmarks.jobs import metrics
from benchmarks.jobs.everyday.tables import relus, stack
from benchmarks.jobs.fit import Fit

CROSS_ENTROPY = "sparse_categorical_crossentropy"


def fashion(rows: int, scale: float = 1.0, side: int = 28) -> tuple[Split, Split]:
    train, validation, _ = data.fashion_mnist(side)
    return (
        Split(scale * train.x[:rows], train.y[:rows]),
        Split(scale * validation.x[:4000], validation.y[:4000]),
    )


def raw_pixels(last: str | None = None) -> Fit:
    model = stack(784, *relus(128, 64), layers.Dense(10, last))
    return Fit(model, CROSS_ENTROPY if last else metrics.from_logits(), *fashion(50_000, 255), 1)


def autoencoder() -> Fit:
    train, validation = (Split(x, x) for x, _ in fashion(10_000, side=14))
    model = stack(196, *relus(64, 16, 64), layers.Dense(196, "sigmoid"))
    return Fit(model, "binary_crossentropy", train, validation, 5)


def _contrastive_loss(same: Any, distance: Any) -> Any:
    return same * ops.square(distance) + (1 - same) * ops.square(ops.relu(1 - distance))


def siamese() -> Fit:
    def pairs(split: Split) -> Split:
        generator = np.random.default_rng(0)
        by_class = np.argsort(split.y, kind="stable")
        partners = np.empty_like(by_class)
        partners[by_class] = np.roll(by_class, 1)
        strangers = generator.random(len(partners)) < 0.55
        partners[strangers] = generator.permutation(partners[strangers])
        same = (split.y == split.y[partners]).astype("float32")[:, None]
        return Split(np.stack([split.x, split.x[partners]], axis=1), same)

    both = keras.Input((2, 196))
    embedded = keras.Sequential([*relus(64, 64), layers.Dense(16)])(both)
    squares = ops.sum(ops.square(embedded[:, 0] - embedded[:, 1]), axis=1, keepdims=True)
    model = keras.Model(both, ops.sqrt(ops.maximum(squares, 1e-7)))
    train, validation = map(pairs, fashion(12_000, side=14))
    script = Fit(model, _contrastive_loss, train, validation, 5)
    script.metric = lambda same, distance, _: metrics.error(same, 0.5 - distance)
    return script
