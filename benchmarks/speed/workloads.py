"""The models that are timed, on random data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np
from keras import layers

from examples.images import networks

CLASSES = 10


@dataclass(frozen=True)
class Workload:
    """A classifier that returns logits. Its inputs are ids below `vocabulary`, if that is given."""

    build: Callable[[], keras.Model]
    batch_size: int
    vocabulary: int | None = None

    def batch(self, model: keras.Model, seed: int) -> tuple[np.ndarray, np.ndarray]:
        generator = np.random.default_rng(seed)
        shape = (self.batch_size, *model.input_shape[1:])
        labels = generator.integers(CLASSES, size=self.batch_size, dtype="int32")
        if self.vocabulary is None:
            return generator.random(shape, "float32"), labels
        return generator.integers(self.vocabulary, size=shape, dtype="int32"), labels


def mlp(width: int, depth: int, inputs: int = 784) -> keras.Model:
    hidden = [layers.Dense(width, "relu", kernel_initializer="he_normal") for _ in range(depth)]
    return keras.Sequential([keras.Input((inputs,)), *hidden, layers.Dense(CLASSES)])


def small_cnn() -> keras.Model:
    blocks = [[layers.Conv2D(n, 3, activation="relu"), layers.MaxPooling2D()] for n in (16, 32)]
    head = [layers.Flatten(), layers.Dense(64, "relu"), layers.Dense(CLASSES)]
    return keras.Sequential([keras.Input((28, 28, 1)), *blocks[0], *blocks[1], *head])


def resnet() -> keras.Model:
    """Three residual blocks with BatchNorm, 16, 32 and 64 channels wide."""

    def convolved(x: keras.KerasTensor, width: int, size: int, stride: int) -> keras.KerasTensor:
        convolution = layers.Conv2D(width, size, stride, padding="same", use_bias=False)
        return layers.BatchNormalization()(convolution(x))

    images = keras.Input((32, 32, 3))
    x = layers.ReLU()(convolved(images, 16, 3, 1))
    for width, stride in ((16, 1), (32, 2), (64, 2)):
        branch = convolved(layers.ReLU()(convolved(x, width, 3, stride)), width, 3, 1)
        x = layers.ReLU()(branch + (x if stride == 1 else convolved(x, width, 1, stride)))
    return keras.Model(images, layers.Dense(CLASSES)(layers.GlobalAveragePooling2D()(x)))


def transformer(vocabulary: int, width: int = 128) -> keras.Model:
    ids = keras.Input((64,), dtype="int32")
    x = layers.Embedding(vocabulary, width)(ids)
    for _ in range(2):
        normalized = layers.LayerNormalization()(x)
        x = x + layers.Dropout(0.1)(
            layers.MultiHeadAttention(4, width // 4)(normalized, normalized)
        )
        x = x + layers.Dense(width)(layers.Dense(4 * width, "relu")(layers.LayerNormalization()(x)))
    return keras.Model(ids, layers.Dense(CLASSES)(layers.GlobalAveragePooling1D()(x)))


def bag_of_ids(vocabulary: int) -> keras.Model:
    table = layers.Embedding(vocabulary, 16)
    head = [layers.Flatten(), layers.Dense(256, "relu"), layers.Dense(CLASSES)]
    return keras.Sequential([keras.Input((16,), dtype="int32"), table, *head])


STEP_TIME = {
    "small_mlp": Workload(partial(mlp, 128, 1), 128),
    "small_cnn": Workload(small_cnn, 64),
    "mlp": Workload(partial(mlp, 1024, 2), 256),
    "2c2d": Workload(networks.two_conv_two_dense, 128),
    "resnet": Workload(resnet, 32),
    "transformer": Workload(partial(transformer, 1000), 16, vocabulary=1000),
    "embedding": Workload(partial(bag_of_ids, 10**6), 256, vocabulary=10**6),
}
# `wide` has ten times the weights of `base`, and `deep` ten times its variables.
SCALING = {
    "base": Workload(partial(mlp, 790, 4, inputs=790), 64),
    "wide": Workload(partial(mlp, 2500, 4, inputs=2500), 64),
    "deep": Workload(partial(mlp, 225, 49, inputs=225), 64),
}
ALL = STEP_TIME | SCALING
