"""Recipes on pictures that have other targets than a class."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import Adam, RMSprop

from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs.metrics import from_logits
from benchmarks.jobs.recipes.parts import TwoOptimizers, descend, error, pictures


def unet(trial: Trial) -> Run:
    """It tells a garment's dark and bright parts from the background, in noisy pictures."""

    def noisy(split: Split) -> Split:
        noise = np.random.default_rng(0).normal(0, 0.3, split.x.shape).astype("float32")
        return Split(split.x + noise, np.digitize(split.x[..., 0], [0.05, 0.5]))

    def twice(x: Any, kind: type, width: int) -> Any:
        for _ in range(2):
            x = layers.BatchNormalization()(kind(width, 3, padding="same")(ops.relu(x)))
        return x

    train, test = (
        noisy(split.first(n)) for split, n in zip(pictures(1600, 16), (1600, 256), strict=True)
    )
    images = keras.Input((16, 16, 1))
    x = ops.relu(layers.BatchNormalization()(layers.Conv2D(8, 3, 2, "same")(images)))
    for width in (8, 16, 32):
        pooled = layers.MaxPooling2D(3, 2, "same")(twice(x, layers.SeparableConv2D, width))
        x = pooled + layers.Conv2D(width, 1, 2, "same")(x)
    for width in (32, 16, 8, 8):
        enlarged = layers.UpSampling2D()(twice(x, layers.Conv2DTranspose, width))
        x = enlarged + layers.Conv2D(width, 1)(layers.UpSampling2D()(x))
    model = keras.Model(images, layers.Conv2D(3, 3, padding="same", activation="softmax")(x))
    trial.compile(model, trial.optimizer(RMSprop), "sparse_categorical_crossentropy")
    model.fit(*train, 16, 6, verbose=0)
    run = error(model, *test)
    return Run(run.beside or 0, beside=run.score)


def _augmenter(least_area: float, brightness: float) -> Any:
    zoom = 1 - least_area**0.5
    moved = layers.RandomTranslation(zoom / 2, zoom / 2), layers.RandomZoom((-zoom, 0), (-zoom, 0))
    changes = keras.Sequential([keras.Input((32, 32, 1)), layers.RandomFlip("horizontal"), *moved])
    seed = keras.random.SeedGenerator()

    def augmented(x: Any) -> Any:
        light = keras.random.uniform((ops.shape(x)[0], 1, 1, 1), -brightness, brightness, seed=seed)
        return ops.clip((1 + light) * changes(x, training=True), 0, 1)

    return augmented


def simclr(trial: Trial, width: int = 32) -> Run:
    """A linear probe learns from 16 labels of each batch while the encoder trains."""
    train, test = pictures(4800, 32)
    convolutions = (layers.Conv2D(width, 3, 2, activation="relu") for _ in range(4))
    tail = layers.Flatten(), layers.Dense(width, "relu")
    encoder = keras.Sequential([keras.Input((32, 32, 1)), *convolutions, *tail])
    projector = keras.Sequential([encoder, layers.Dense(width, "relu"), layers.Dense(width)])
    probe = layers.Dense(10)
    classifier = keras.Sequential([encoder, probe])
    strongly, weakly = _augmenter(0.25, 0.6), _augmenter(0.75, 0.3)

    def step(batch: Any, contrastive: keras.Optimizer, probing: keras.Optimizer) -> Any:
        x, y = batch
        views, labelled = [strongly(x), strongly(x)], encoder(weakly(x[:16]))

        def info_nce() -> Any:
            first, second = (ops.normalize(projector(view)) for view in views)
            logits, own = first @ ops.transpose(second) / 0.1, ops.arange(ops.shape(x)[0])
            return (from_logits()(own, logits) + from_logits()(own, ops.transpose(logits))) / 2

        descend(contrastive, info_nce, projector.trainable_weights)
        return descend(probing, lambda: from_logits()(y[:16], probe(labelled)), probe.weights)

    model = TwoOptimizers(step, trial.optimizer(Adam), trial.optimizer(Adam))
    model.fit(*train, 48, 8, verbose=0)
    return error(classifier, *test)
