"""Image classifiers. Fashion-MNIST stands in for each recipe's own pictures."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import Adam, AdamW

from benchmarks import data
from benchmarks.job import Trial
from benchmarks.jobs.everyday.images import RESNET, colored
from benchmarks.jobs.recipes.parts import best_checkpoint, error, from_logits, pictures

BATCH = 32


def _compilable(layer: layers.Layer) -> layers.Layer:
    """Keras would compile no model with some augmentations, though JAX can compile them."""
    layer.supports_jit = True
    return layer


def _embedded_patches(x: np.ndarray, width: int, *changes: layers.Layer) -> tuple[Any, Any]:
    """The input, and its 16 patches after normalizing and augmenting."""
    hidden = images = keras.Input(x.shape[1:])
    normalize = layers.Normalization(axis=None, mean=float(x.mean()), variance=float(x.var()))
    for layer in (normalize, layers.RandomFlip("horizontal"), *changes):
        hidden = _compilable(layer)(hidden)
    return images, layers.Dense(width)(
        layers.Reshape((16, -1))(ops.image.extract_patches(hidden, 4))
    )


def _gelus(x: Any, widths: tuple[int, ...], dropout: float) -> Any:
    for width in widths:
        x = layers.Dropout(dropout)(layers.Dense(width, "gelu")(x))
    return x


class _Positions(layers.Layer):
    def build(self, shape: tuple[int, ...]) -> None:
        self.table = layers.Embedding(*shape[1:])
        self.table.build()

    def call(self, x: Any) -> Any:
        return x + self.table(ops.arange(x.shape[1]))


def vit(trial: Trial, width: int = 16) -> float:
    train, test = pictures(2560, 16)
    changes = layers.RandomRotation(0.02), layers.RandomZoom(0.2, 0.2)
    images, x = _embedded_patches(train.x, width, *changes)
    x = _Positions()(x)
    for _ in range(8):
        normalized = layers.LayerNormalization(epsilon=1e-6)(x)
        x = x + layers.MultiHeadAttention(4, width, dropout=0.1)(normalized, normalized)
        x = x + _gelus(layers.LayerNormalization(epsilon=1e-6)(x), (2 * width, width), 0.1)
    x = layers.Dropout(0.5)(layers.Flatten()(layers.LayerNormalization(epsilon=1e-6)(x)))
    model = keras.Model(images, layers.Dense(10)(_gelus(x, (256, 128), 0.5)))
    optimizer = trial.optimizer(AdamW, learning_rate=1e-3, weight_decay=1e-4)
    trial.compile(model, optimizer, from_logits(), metrics=["accuracy"])
    with best_checkpoint(model, "val_accuracy") as checkpoint:
        model.fit(*train, BATCH, 6, validation_split=0.1, callbacks=[checkpoint], verbose=0)
    return error(model, *test)


class _ClassToken(layers.Layer):
    """The token and the positions both start as zeros with three axes."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.token = self.add_weight((1, 1, shape[2]), "zeros", name="cls")
        self.places = self.add_weight((1, shape[1] + 1, shape[2]), "zeros", name="pos_embedding")

    def call(self, x: Any) -> Any:
        return ops.concatenate([ops.zeros_like(x[:, :1]) + self.token, x], 1) + self.places


def deit(trial: Trial, width: int = 16, blocks: int = 12) -> float:
    """The example's baseline, which has no teacher."""
    train, test = pictures(2560, 16)
    images = keras.Input((16, 16, 1))
    # This is a random crop after padding. JAX cannot compile `RandomCrop`.
    x = _compilable(layers.RandomTranslation(1 / 16, 1 / 16, "constant", "nearest"))(images)
    x = layers.Conv2D(width, 4, 4)(layers.RandomFlip("horizontal")(x))
    x = _ClassToken()(layers.Reshape((16, width))(x))
    for skipped in np.linspace(0, 0.1, blocks).tolist():
        normalized = layers.LayerNormalization(epsilon=1e-6)(x)
        branch = layers.MultiHeadAttention(3, width)(normalized, normalized)
        x = x + layers.Dropout(skipped, (None, 1, 1))(branch)
        branch = layers.Dense(4 * width, "gelu")(layers.LayerNormalization(epsilon=1e-6)(x))
        x = x + layers.Dropout(skipped, (None, 1, 1))(layers.Dense(width)(branch))
    model = keras.Model(images, layers.Dense(10)(layers.LayerNormalization(epsilon=1e-6)(x)[:, 0]))
    loss = keras.losses.CategoricalCrossentropy(from_logits=True, label_smoothing=0.1)
    trial.compile(model, trial.optimizer(AdamW, learning_rate=2.5e-4, weight_decay=1e-4), loss)
    model.fit(train.x, np.eye(10)[train.y], BATCH, 5, verbose=0)
    return error(model, *test)


def mixer(trial: Trial, width: int = 32) -> float:
    train, test = pictures(2560, 16)
    images, x = _embedded_patches(train.x, width, layers.RandomZoom(0.2, 0.2))

    def mixed(x: Any) -> Any:
        return layers.Dropout(0.2)(layers.Dense(x.shape[-1])(layers.Dense(16, "gelu")(x)))

    for _ in range(4):
        normalize = layers.LayerNormalization(epsilon=1e-6)
        x = x + ops.swapaxes(mixed(ops.swapaxes(normalize(x), 1, 2)), 1, 2)
        x = x + mixed(normalize(x))
    x = layers.Dropout(0.2)(layers.GlobalAveragePooling1D()(x))
    model = keras.Model(images, layers.Dense(10)(x))
    optimizer = trial.optimizer(AdamW, learning_rate=5e-3, weight_decay=1e-4)
    trial.compile(model, optimizer, from_logits())
    callbacks = [
        keras.callbacks.EarlyStopping(patience=10, restore_best_weights=True),
        keras.callbacks.ReduceLROnPlateau(factor=0.5, patience=5),
    ]
    model.fit(*train, 2 * BATCH, 30, validation_split=0.1, callbacks=callbacks, verbose=0)
    return error(model, *test)


def convnext(trial: Trial, epochs: int = 3) -> float:
    # Keras's public ConvNeXts have fixed widths.
    from keras.src.applications.convnext import ConvNeXt

    train, test = pictures(3200, 32)
    options = {"include_preprocessing": False, "classifier_activation": None, "classes": 10}
    model = ConvNeXt([3, 3, 9, 3], [8, 16, 24, 32], 0.1, input_shape=(32, 32, 1), **options)
    steps = epochs * len(train.y) // BATCH
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, steps - steps // 15, warmup_target=4e-3, warmup_steps=steps // 15
    )
    optimizer = trial.optimizer(AdamW, learning_rate=rate, weight_decay=0.05)
    optimizer.exclude_from_weight_decay([v for v in model.trainable_weights if v.ndim == 1])
    loss = keras.losses.CategoricalCrossentropy(from_logits=True, label_smoothing=0.1)
    trial.compile(model, optimizer, loss)
    model.fit(train.x, np.eye(10)[train.y], BATCH, epochs, verbose=0)
    return error(model, *test)


def resnet20(trial: Trial, epochs: int = 10) -> float:
    def convolved(x: Any, width: int, side: int = 3, stride: int = 1) -> Any:
        options = {
            "kernel_initializer": "he_normal",
            "kernel_regularizer": keras.regularizers.L2(1e-4),
        }
        x = layers.Conv2D(width, side, stride, "same", **options)(x)
        return x if side == 1 else layers.BatchNormalization()(x)

    train, test = pictures(2560, 16)
    images = keras.Input((16, 16, 1))
    x = layers.RandomFlip("horizontal")(images - train.x.mean(0))
    x = ops.relu(convolved(layers.RandomTranslation(0.1, 0.1, "nearest")(x), 8))
    for width in (8, 8, 8, 16, 16, 16, 32, 32, 32):
        stride = width // x.shape[-1]
        branch = convolved(ops.relu(convolved(x, width, 3, stride)), width)
        x = ops.relu(branch + (x if stride == 1 else convolved(x, width, 1, stride)))
    head = layers.Dense(10, "softmax", kernel_initializer="he_normal")
    model = keras.Model(images, head(layers.GlobalAveragePooling2D()(x)))

    def rate(epoch: int) -> float:
        stage = np.searchsorted([0.4, 0.6, 0.8, 0.9], epoch / epochs)
        return [1e-3, 1e-4, 1e-5, 1e-6, 5e-7][stage]

    optimizer = trial.optimizer(Adam, learning_rate=1e-3)
    trial.compile(model, optimizer, "sparse_categorical_crossentropy")
    callbacks = [
        keras.callbacks.ReduceLROnPlateau(factor=0.1**0.5, patience=5, min_lr=5e-7),
        keras.callbacks.LearningRateScheduler(rate),
    ]
    model.fit(
        *train, BATCH, epochs, validation_data=test.first(256), callbacks=callbacks, verbose=0
    )
    return error(model, *test)


def transfer(trial: Trial) -> float:
    """ResNet-18 stands in for Xception, and learns from 320 pictures. BatchNorm stays frozen."""
    train, test = map(colored, data.fashion_mnist()[::2], (320, 1000))
    backbone = data.require_keras_hub().models.ResNetBackbone.from_preset(RESNET)
    images = keras.Input((32, 32, 3))
    x = layers.RandomRotation(0.1)(layers.RandomFlip("horizontal")(images))
    x = layers.GlobalAveragePooling2D()(backbone(x))
    model = keras.Model(images, layers.Dense(10)(layers.Dropout(0.2)(x)))
    backbone.trainable = False
    trial.compile(model, trial.optimizer(Adam), from_logits())
    model.fit(*train, BATCH, 10, verbose=0)
    backbone.trainable = True
    for layer in backbone.layers:
        layer.trainable = not isinstance(layer, layers.BatchNormalization)
    trial.compile(model, trial.optimizer(Adam, learning_rate=1e-5), from_logits())
    model.fit(*train, BATCH, 6, verbose=0)
    return error(model, *test)
