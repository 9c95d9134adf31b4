"""Train on a set from TensorFlow Datasets with AdaSGD, and plot the run."""

import keras
import tensorflow_datasets as tfds
from keras import layers

from keras_adasgd import AdaSGD, Monitor

(train, test), info = tfds.load(
    "fashion_mnist", split=["train", "test"], as_supervised=True, with_info=True
)
train = train.cache().shuffle(10_000).batch(128, drop_remainder=True)

pictures = keras.Input(info.features["image"].shape)
x = layers.Conv2D(16, 3, activation="relu")(layers.Rescaling(1 / 255)(pictures))
x = layers.Dense(64, activation="relu")(layers.Flatten()(layers.MaxPooling2D()(x)))
model = keras.Model(pictures, layers.Dense(info.features["label"].num_classes)(x))

loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
model.compile(optimizer=AdaSGD(), loss=loss, metrics=["accuracy"])  # No learning rate.

monitor = Monitor()
model.fit(train, epochs=5, validation_data=test.batch(1000), shuffle=False, callbacks=[monitor])
monitor.plot("adasgd.png")
