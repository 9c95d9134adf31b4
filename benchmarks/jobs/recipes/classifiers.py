"""Image classifiers. Fashion-MNIST stands in for each recipe's own pictures."""

import keras
import numpy as np
from keras import layers
from keras.optimizers import Adam, AdamW

from benchmarks import data
from benchmarks.job import Run, Trial
from benchmarks.jobs.metrics import from_logits
from benchmarks.jobs.pretrained import RESNET, colored
from benchmarks.jobs.recipes.parts import error, pictures

BATCH = 32


def convnext(trial: Trial, epochs: int = 3) -> Run:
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


def transfer(trial: Trial) -> Run:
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
