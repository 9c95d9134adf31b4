"""The scripts of the whole jobs, in our own code. Each takes the epochs of its full run."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import SGD, Adam, AdamW, schedules
from keras.regularizers import L2

from benchmarks import data
from benchmarks.data import Split
from benchmarks.job import Trial
from benchmarks.jobs import transformer
from benchmarks.jobs.everyday.tables import relus, stack
from benchmarks.jobs.fit import Fit, stopped
from benchmarks.jobs.metrics import from_logits
from benchmarks.jobs.whole import sources

# Gorishniy et al. allow 16 epochs without a gain, and stop after the next.
PATIENCE = 17
ByMetric = partial(Fit, by_metric=True)


def _says(kind: type, rate: float, **arguments: Any) -> Callable[[Trial, int], keras.Optimizer]:
    return lambda trial, steps: trial.optimizer(kind, steps=steps, learning_rate=rate, **arguments)


def _as_in_pytorch(model: keras.Model) -> keras.Model:
    """Draw the weights as PyTorch's layers do, uniformly within 1/√(a unit's inputs)."""
    for layer in filter(lambda layer: layer.weights, model.layers):
        inputs = math.prod(layer.weights[0].shape[:-1])
        if isinstance(layer, layers.Embedding | layers.Bidirectional):
            inputs = getattr(layer, "output_dim", None) or layer.forward_layer.units
        layer.set_weights([np.random.uniform(-1, 1, w.shape) / inputs**0.5 for w in layer.weights])
    return model


def nanogpt(epochs: int, blocks: int = 4, width: int = 128, context: int = 64) -> Fit:
    """The batches are windows at random places. The test is all of the last tenth of the text."""
    known, unseen = np.split(codes := sources.shakespeare(), [int(0.9 * len(codes))])
    train, test = (
        Split(rows[:, :-1], rows[:, 1:])
        for part, stride in ((known, 1), (unseen, context))
        for rows in [np.lib.stride_tricks.sliding_window_view(part, context + 1)[::stride]]
    )
    model = transformer.gpt_2(blocks, width, 4, int(codes.max()) + 1, context)

    def optimizer(trial: Trial, steps: int) -> keras.Optimizer:
        warm_up = steps // 20
        rate = schedules.CosineDecay(1e-5, steps - warm_up, 0.1, "cosine", 1e-3, warm_up)
        others = {"beta_2": 0.99, "epsilon": 1e-8, "weight_decay": 0.1, "global_clipnorm": 1.0}
        made = trial.optimizer(AdamW, steps=steps, learning_rate=rate, **others)
        made.exclude_from_weight_decay(var_names=["gamma"])
        return made

    return Fit(model, from_logits(), train, test, epochs, 12, 250, optimizer=optimizer)


def glosses(epochs: int) -> Fit:
    train, _, test = data.gloss_characters("noun", context=32)
    model = transformer.language_model(3, 96, 3, context=32)
    return Fit(model, from_logits(), train, test, epochs, 32, 200)


def california(epochs: int) -> Fit:
    splits = sources.california()
    mean, unit = splits.train.y.mean(), float(splits.train.y.std())
    train, validation, test = (Split(x, (y - mean) / unit) for x, y in splits)
    hidden = [part for layer in relus(510, 263, 363) for part in (layer, layers.Dropout(0.1973))]
    model = _as_in_pytorch(stack(8, *hidden, layers.Dense(1)))
    script = ByMetric(model, "mse", train, test, epochs, 256, validation=validation)
    script.optimizer = _says(AdamW, 1.304e-3, epsilon=1e-8, weight_decay=1.517e-4)
    script.metric = lambda y, predictions, _: unit * float(np.mean((predictions - y) ** 2)) ** 0.5
    return stopped(script, PATIENCE, restores=True)


def adult(epochs: int) -> Fit:
    train, validation, test = sources.adult()
    row = keras.Input((14,))
    embedded = layers.Embedding(int(train.x.max()) + 1, 421)(row[:, 6:])
    x = layers.Concatenate()([row[:, :6], layers.Flatten()(embedded)])
    for layer in relus(42, 503, 503, 503, 111):
        x = layer(x)
    model = _as_in_pytorch(keras.Model(row, layers.Dense(1)(x)))
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    script = ByMetric(model, loss, train, test, epochs, 256, validation=validation)
    script.optimizer = _says(AdamW, 3.215e-4, epsilon=1e-8, weight_decay=7.169e-5)
    script.compiled_metrics = [keras.metrics.BinaryAccuracy("accuracy", threshold=0)]
    return stopped(script, PATIENCE, restores=True, monitor="val_accuracy")


def mnist_1d(network: str, epochs: int) -> Fit:
    x = signal = keras.Input((40, 1))
    if network == "mlp":
        x = layers.Dense(100, "relu")(layers.Flatten()(x))
        x = x + layers.Dense(100, "relu")(x)
    elif network == "cnn":
        for size in (5, 3, 3):
            x = layers.Conv1D(25, size, 2, activation="relu")(layers.ZeroPadding1D()(x))
    else:
        x = layers.Bidirectional(layers.GRU(6, return_sequences=True))(x)
    model = _as_in_pytorch(keras.Model(signal, layers.Dense(10)(layers.Flatten()(x))))
    train, test = sources.mnist_1d()
    options: dict[str, Any] = {"shuffle": False, "optimizer": _says(Adam, 1e-2, epsilon=1e-8)}
    return ByMetric(model, from_logits(), train, test, epochs, 100, **options)


def _all_of_fashion() -> tuple[Split, Split]:
    *known, test = data.fashion_mnist()
    return Split(*map(np.concatenate, zip(*known, strict=True))), test


def fashion_mlp(epochs: int) -> Fit:
    model = stack(784, *relus(128), layers.Dense(10))
    return ByMetric(model, from_logits(), *_all_of_fashion(), epochs)


def fashion_convnet(epochs: int) -> Fit:
    parts = [layers.Reshape((28, 28, 1))]
    for filters in (32, 64):
        parts += [layers.Conv2D(filters, 3, activation="relu"), layers.MaxPooling2D()]
    model = stack(784, *parts, layers.Flatten(), layers.Dropout(0.5), layers.Dense(10, "softmax"))
    (known, test), loss = _all_of_fashion(), "sparse_categorical_crossentropy"
    validation = Split(known.x[54_000:], known.y[54_000:])
    return ByMetric(model, loss, known.first(54_000), test, epochs, 128, validation=validation)


def resnet(epochs: int) -> Fit:
    """He et al.'s network for CIFAR-10, with one block a stage and a first stride of 2."""

    def convolved(x: Any, width: int, stride: int = 1, side: int = 3) -> Any:
        options = {"kernel_initializer": "he_normal", "kernel_regularizer": L2(5e-5)}
        x = layers.Conv2D(width, side, stride, "same", use_bias=False, **options)(x)
        return layers.BatchNormalization(momentum=0.9)(x)

    pictures = keras.Input((32, 32, 3))
    x = layers.RandomFlip("horizontal")(layers.Rescaling(1 / 64, -2)(pictures))
    x = layers.RandomTranslation(1 / 8, 1 / 8, "constant", "nearest")(x)
    x = ops.relu(convolved(x, 16, 2))
    for width, stride in ((16, 1), (32, 2), (64, 2)):
        branch = convolved(ops.relu(convolved(x, width, stride)), width)
        x = ops.relu(branch + (x if stride == 1 else convolved(x, width, stride, side=1)))
    model = keras.Model(pictures, layers.Dense(10)(layers.GlobalAveragePooling2D()(x)))

    def optimizer(trial: Trial, steps: int) -> keras.Optimizer:
        rate = schedules.PiecewiseConstantDecay([steps // 2, 3 * steps // 4], [0.1, 0.01, 0.001])
        return trial.optimizer(SGD, steps=steps, learning_rate=rate, momentum=0.9)

    train, test = map(sources.cifar_10, ("train", "test"))
    return ByMetric(model, from_logits(), train, test, epochs, 128, optimizer=optimizer)


def fine_tuning(epochs: int, preset: str = "hf://sentence-transformers/all-MiniLM-L6-v2") -> Fit:
    """KerasHub's classifier with its default optimizer, on definitions of 16 tokens."""
    classifier = data.require_keras_hub().models.BertTextClassifier
    classifier = classifier.from_preset(preset, num_classes=data.NOUN_CATEGORIES)
    classifier.preprocessor.sequence_length = 16
    train, _, test = (
        Split(np.asarray(classifier.preprocessor(list(x[:2048]))["token_ids"]), y[:2048])
        for x, y in data.noun_definitions(held_out=2048)
    )
    codes = keras.Input((16,), dtype="int32")
    inputs = {"token_ids": codes, "segment_ids": 0 * codes, "padding_mask": ops.sign(codes)}
    model = keras.Model(codes, classifier(inputs))
    return ByMetric(model, from_logits(), train, test, epochs, optimizer=_says(Adam, 5e-5))
