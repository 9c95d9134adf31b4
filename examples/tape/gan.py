"""A GAN with two optimizers for handwritten digits: `python -m examples.tape.gan`."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from examples.tape import common
from keras_adasgd import AdaAdam

LATENT = 16


class Gan(keras.Model):
    def __init__(self, make_optimizer: common.MakeOptimizer) -> None:
        super().__init__()
        self.generator = common.mlp(LATENT, 128, 128, 64, activation="leaky_relu", last="sigmoid")
        self.critic = common.mlp(64, 128, 128, 1, activation="leaky_relu")
        self.for_generator, self.for_critic = make_optimizer(), make_optimizer()

    def generate(self, count: Any) -> Any:
        return self.generator(tf.random.normal((count, LATENT)))

    def train_step(self, real: Any) -> dict[str, Any]:
        count = tf.shape(real)[0]
        fake = self.generate(count)
        with tf.GradientTape() as tape:
            doubts = tf.nn.softplus(-self.critic(real)) + tf.nn.softplus(self.critic(fake))
            critic_loss = tf.reduce_mean(doubts)
        weights = self.critic.trainable_weights
        self.for_critic.apply(tape.gradient(critic_loss, weights), weights)

        with tf.GradientTape() as tape:
            generator_loss = tf.reduce_mean(tf.nn.softplus(-self.critic(self.generate(count))))
        weights = self.generator.trainable_weights
        self.for_generator.apply(tape.gradient(generator_loss, weights), weights)
        return {"critic": critic_loss, "generator": generator_loss}


def energy_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Székely's distance between two samples, which is 0 only for the same distribution."""

    def mean_distance(x: np.ndarray, y: np.ndarray) -> float:
        squares = (x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T
        return float(np.sqrt(np.maximum(squares, 0)).mean())

    return 2 * mean_distance(a, b) - mean_distance(a, a) - mean_distance(b, b)


def train(make_optimizer: common.MakeOptimizer, epochs: int) -> float:
    images, held_out = common.digits()
    model = Gan(make_optimizer)
    model.compile()
    model.fit(images, epochs=epochs, batch_size=64, verbose=0)
    return energy_distance(model.generate(2000).numpy(), held_out)


def main(arguments: Sequence[str] | None = None) -> float:
    return common.main(
        train,
        adam=lambda: keras.optimizers.Adam(2e-4, beta_1=0.5),
        adaadam=lambda: AdaAdam(2e-4, beta_1=0.5),  # A game diverges under more momentum.
        epochs=100,
        measure="energy distance to held-out images (lower is better)",
        arguments=arguments,
    )


if __name__ == "__main__":
    main()
