"""A denoising diffusion model for handwritten digits: `python -m examples.tape.diffusion`."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from examples.tape import common

FREQUENCIES = [1.0, 2.0, 4.0, 8.0]


class Diffusion(keras.Model):
    """Predicts the noise in an image that is mixed with it by a cosine schedule."""

    def __init__(self) -> None:
        super().__init__()
        self.network = common.mlp(64 + 2 * len(FREQUENCIES), 192, 192, 64, activation="silu")

    def noise_error(self, images: Any) -> Any:
        angle = tf.random.uniform((tf.shape(images)[0], 1), 0.02, math.pi / 2)
        noise = tf.random.normal(tf.shape(images))
        noisy = tf.cos(angle) * (2 * images - 1) + tf.sin(angle) * noise
        time = [tf.sin(angle * FREQUENCIES), tf.cos(angle * FREQUENCIES)]
        return tf.reduce_mean((self.network(tf.concat([noisy, *time], 1)) - noise) ** 2)

    def train_step(self, images: Any) -> dict[str, Any]:
        with tf.GradientTape() as tape:
            loss = self.noise_error(images)
        gradients = tape.gradient(loss, self.trainable_weights)
        self.optimizer.apply_gradients(zip(gradients, self.trainable_weights, strict=True))
        return {"noise_error": loss}


def train(make_optimizer: common.MakeOptimizer, epochs: int) -> float:
    images, held_out = common.digits()
    model = Diffusion()
    model.compile(optimizer=make_optimizer())
    model.fit(images, epochs=epochs, batch_size=64, verbose=0)
    return float(model.noise_error(tf.tile(held_out, (40, 1))))


def main(arguments: Sequence[str] | None = None) -> float:
    measure = "squared error of the noise on held-out images (lower is better)"
    adam = keras.optimizers.Adam
    return common.main(train, adam=adam, epochs=60, measure=measure, arguments=arguments)


if __name__ == "__main__":
    main()
