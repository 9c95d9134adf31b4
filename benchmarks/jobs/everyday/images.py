"""Scripts on images."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from benchmarks import data
from benchmarks.data import Split
from benchmarks.jobs.everyday.tables import relus, stack
from benchmarks.jobs.fit import Fit

CROSS_ENTROPY = "sparse_categorical_crossentropy"
RESNET = "hf://timm/resnet18.a1_in1k"


def fashion(rows: int, scale: float = 1.0, side: int = 28) -> tuple[Split, Split]:
    train, validation, _ = data.fashion_mnist(side)
    return (
        Split(scale * train.x[:rows], train.y[:rows]),
        Split(scale * validation.x[:4000], validation.y[:4000]),
    )


def raw_pixels() -> Fit:
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    return Fit(stack(784, *relus(128, 64), layers.Dense(10)), loss, *fashion(50_000, 255), 1)


def raw_pixels_softmax() -> Fit:
    model = stack(784, *relus(128, 64), layers.Dense(10, "softmax"))
    return Fit(model, CROSS_ENTROPY, *fashion(50_000, 255), 1)


def fashion_mlp() -> Fit:
    model = stack(784, *relus(128), layers.Dropout(0.2), layers.Dense(10, "softmax"))
    return Fit(model, CROSS_ENTROPY, *fashion(12_000), 5, metrics=["accuracy"])


def convnet() -> Fit:
    parts = [layers.Reshape((14, 14, 1))]
    for filters in (16, 32):
        parts += [layers.Conv2D(filters, 3, activation="relu"), layers.MaxPooling2D()]
    model = stack(196, *parts, layers.Flatten(), layers.Dropout(0.5), layers.Dense(10, "softmax"))
    return Fit(model, CROSS_ENTROPY, *fashion(10_000, side=14), 4, metrics=["accuracy"])


def digits_early_stopping() -> Fit:
    train, validation, _ = data.digits()
    model = stack(64, *relus(64, 32), layers.Dense(10, "softmax"))
    return Fit(model, CROSS_ENTROPY, Split(*train), validation, 200, patience=5)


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
    return Fit(model, _contrastive_loss, train, validation, 5)


def colored(split: Split, rows: int) -> Split:
    """The first images of Fashion-MNIST at 32 × 32, as a network trained on ImageNet takes them."""
    gray = np.pad(split.x[:rows].reshape(-1, 28, 28, 1), ((0, 0), (2, 2), (2, 2), (0, 0)))
    return Split(np.repeat((gray - 0.45) / 0.225, 3, axis=3), split.y[:rows])


def pretrained_resnet() -> Fit:
    """ResNet-18 as timm trained it on ImageNet (Wightman, Touvron and Jégou), with a new head."""
    backbone = data.require_keras_hub().models.ResNetBackbone.from_preset(RESNET)
    head = [layers.GlobalAveragePooling2D(), layers.Dense(10, "softmax")]
    train, validation = map(colored, fashion(8000), (8000, 1000))
    model = stack((32, 32, 3), backbone, *head)
    return Fit(model, CROSS_ENTROPY, train, validation, 2, steps_per_epoch=125)
