"""The models that are timed, on random data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import keras
import numpy as np
from keras import layers

from benchmarks import data
from benchmarks.jobs import ladder, transformer
from examples.images import networks

CLASSES, BYTES = 10, 256


@dataclass(frozen=True)
class Workload:
    """A classifier that returns logits. Its inputs are ids below `vocabulary`, if that is given."""

    build: Callable[[], keras.Model]
    batch_size: int
    vocabulary: int | None = None
    next_token: bool = False

    def batch(self, model: keras.Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
        generator = np.random.default_rng(seed)
        shape = (self.batch_size, *model.input_shape[1:])
        labels = generator.integers(CLASSES, size=self.batch_size, dtype="int32")
        if self.vocabulary is None:
            return generator.random(shape, "float32"), labels
        ids = generator.integers(self.vocabulary, size=shape, dtype="int32")
        return ids, np.roll(ids, -1, axis=1) if self.next_token else labels


def mlp(width: int, depth: int, inputs: int = 784) -> keras.Model:
    hidden = [layers.Dense(width, "relu", kernel_initializer="he_normal") for _ in range(depth)]
    return keras.Sequential([keras.Input((inputs,)), *hidden, layers.Dense(CLASSES)])


def small_cnn() -> keras.Model:
    blocks = [[layers.Conv2D(n, 3, activation="relu"), layers.MaxPooling2D()] for n in (16, 32)]
    head = [layers.Flatten(), layers.Dense(64, "relu"), layers.Dense(CLASSES)]
    return keras.Sequential([keras.Input((28, 28, 1)), *blocks[0], *blocks[1], *head])


def resnet(*widths: int) -> keras.Model:
    """A residual block with BatchNorm for each width, on images of 32 × 32 pixels."""

    def convolved(x: keras.KerasTensor, width: int, size: int, stride: int) -> keras.KerasTensor:
        convolution = layers.Conv2D(width, size, stride, padding="same", use_bias=False)
        return layers.BatchNormalization()(convolution(x))

    images = keras.Input((32, 32, 3))
    x = layers.ReLU()(convolved(images, widths[0], 3, 1))
    for width in widths:
        stride = width // x.shape[-1]
        branch = convolved(layers.ReLU()(convolved(x, width, 3, stride)), width, 3, 1)
        x = layers.ReLU()(branch + (x if stride == 1 else convolved(x, width, 1, stride)))
    return keras.Model(images, layers.Dense(CLASSES)(layers.GlobalAveragePooling2D()(x)))


def text_classifier(vocabulary: int) -> keras.Model:
    ids = keras.Input((64,), dtype="int32")
    x = layers.Embedding(vocabulary, 128)(ids)
    for _ in range(2):
        x = transformer.block(x, 4, activation="relu", causal=False, dropout=0.1)
    return keras.Model(ids, layers.Dense(CLASSES)(layers.GlobalAveragePooling1D()(x)))


def bag_of_ids(vocabulary: int) -> keras.Model:
    table = layers.Embedding(vocabulary, 16)
    head = [layers.Flatten(), layers.Dense(256, "relu"), layers.Dense(CLASSES)]
    return keras.Sequential([keras.Input((16,), dtype="int32"), table, *head])


STEP_TIME = {
    "small_mlp": Workload(partial(mlp, 128, 1), 128),
    "small_cnn": Workload(small_cnn, 64),
    "mlp": Workload(partial(mlp, 1024, 2), 256),
    "2c2d": Workload(partial(networks.two_conv_two_dense, 10, (28, 28, 1)), 128),
    "resnet": Workload(partial(resnet, 16, 32, 64), 32),
    "transformer": Workload(partial(text_classifier, 1000), 16, vocabulary=1000),
    "embedding": Workload(partial(bag_of_ids, 10**6), 256, vocabulary=10**6),
}
# `wide` has ten times the weights of `base`, and `deep` ten times its variables.
SCALING = {
    "base": Workload(partial(mlp, 790, 4, inputs=790), 64),
    "wide": Workload(partial(mlp, 2500, 4, inputs=2500), 64),
    "deep": Workload(partial(mlp, 225, 49, inputs=225), 64),
}
# These have ten times the weights of `deep`, in more kernels and in larger ones.
LARGE = {
    "deeper": Workload(partial(mlp, 225, 490, inputs=225), 64),
    "deep_wide": Workload(partial(mlp, 720, 49, inputs=720), 64),
}
LADDER = {
    f"gpt_{size.blocks}x{size.width}": Workload(
        partial(transformer.language_model, *size, size.heads, transformer.NORMAL),
        ladder.BATCH_SIZE,
        data.CHARACTERS,
        next_token=True,
    )
    for size in ladder.MIDDLE
}
ALL = STEP_TIME | SCALING | LARGE | LADDER


class Size(NamedTuple):
    """The transformer for an accelerator, and its run. Two more models grow with it."""

    width: int
    blocks: int
    context: int
    batch_size: int
    steps: int

    def language_model(self) -> keras.Model:
        shape = self.blocks, self.width, max(self.width // 64, 1)
        return transformer.language_model(*shape, vocabulary=BYTES, context=self.context)

    def workloads(self) -> dict[str, Workload]:
        narrow, batch_size = self.width // 4, self.batch_size
        channels = (self.width // 16 * 2 ** (block // 2) for block in range(self.blocks))
        return {
            "deep_mlp": Workload(partial(mlp, narrow, 2 * self.blocks, narrow), 16 * batch_size),
            "resnet": Workload(partial(resnet, *channels), 8 * batch_size),
            "transformer": Workload(self.language_model, batch_size, BYTES, next_token=True),
        }


FULL = Size(width=1024, blocks=8, context=256, batch_size=16, steps=200)  # With ResNet-18.
SMALL = Size(width=32, blocks=1, context=8, batch_size=4, steps=20)
