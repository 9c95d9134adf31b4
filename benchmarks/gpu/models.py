"""The three models that are timed, at their full size and at one for a CPU."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import keras
import numpy as np
from keras import layers

from benchmarks.speed.workloads import CLASSES, Workload, mlp

BYTES = 256


class Size(NamedTuple):
    """The transformer's width, blocks, context and batch, and the steps of a run of the sweep.

    The other two models grow with it.
    """

    width: int
    blocks: int
    context: int
    batch_size: int
    steps: int


FULL = Size(width=1024, blocks=8, context=256, batch_size=16, steps=200)
SMALL = Size(width=32, blocks=1, context=8, batch_size=4, steps=20)


def transformer(size: Size) -> keras.Model:
    """A causal transformer over bytes. At the full size it has 101 million weights."""
    codes, heads = keras.Input((size.context,), dtype="int32"), max(size.width // 64, 1)
    x = _Positioned()(layers.Embedding(BYTES, size.width)(codes))
    for _ in range(size.blocks):
        normalized = layers.LayerNormalization()(x)
        attention = layers.MultiHeadAttention(heads, size.width // heads)
        x = x + attention(normalized, normalized, use_causal_mask=True)
        hidden = layers.Dense(4 * size.width, "gelu")(layers.LayerNormalization()(x))
        x = x + layers.Dense(size.width)(hidden)
    logits = layers.Dense(BYTES, dtype="float32")(layers.LayerNormalization()(x))
    return keras.Model(codes, logits)


class _Positioned(keras.Layer):
    def build(self, shape: tuple[int, ...]) -> None:
        self.embeddings = self.add_weight(shape[1:], "uniform", name="embeddings")

    def call(self, x: keras.KerasTensor) -> keras.KerasTensor:
        return x + self.embeddings


def resnet(size: Size) -> keras.Model:
    """At the full size, ResNet-18 for images of 32 × 32 pixels."""

    def convolved(x: keras.KerasTensor, width: int, side: int, stride: int) -> keras.KerasTensor:
        convolution = layers.Conv2D(width, side, stride, padding="same", use_bias=False)
        return layers.BatchNormalization()(convolution(x))

    images, first = keras.Input((32, 32, 3)), size.width // 16
    x = layers.ReLU()(convolved(images, first, 3, 1))
    for block in range(size.blocks):
        width = first * 2 ** (block // 2)
        stride = width // x.shape[-1]
        branch = convolved(layers.ReLU()(convolved(x, width, 3, stride)), width, 3, 1)
        x = layers.ReLU()(branch + (x if stride == 1 else convolved(x, width, 1, stride)))
    return keras.Model(images, layers.Dense(CLASSES)(layers.GlobalAveragePooling2D()(x)))


@dataclass(frozen=True)
class _NextByte(Workload):
    def batch(self, model: keras.Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
        codes, _ = super().batch(model, seed)
        return codes, np.roll(codes, -1, axis=1)


def workloads(size: Size) -> dict[str, Workload]:
    width = size.width // 4
    return {
        "deep_mlp": Workload(partial(mlp, width, 2 * size.blocks, width), 16 * size.batch_size),
        "resnet": Workload(partial(resnet, size), 8 * size.batch_size),
        "transformer": _NextByte(partial(transformer, size), size.batch_size, BYTES),
    }
