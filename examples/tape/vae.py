"""A variational autoencoder for handwritten digits: `python -m examples.tape.vae`."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from examples.tape import common

LATENT = 8


class Variational(keras.Model):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = common.mlp(64, 128, 2 * LATENT)
        self.decoder = common.mlp(LATENT, 128, 64)

    def negative_bound(self, images: Any) -> Any:
        mean, log_variance = tf.split(self.encoder(images), 2, axis=1)
        code = mean + tf.exp(log_variance / 2) * tf.random.normal(tf.shape(mean))
        misfit = tf.nn.sigmoid_cross_entropy_with_logits(images, self.decoder(code))
        divergence = (mean**2 + tf.exp(log_variance) - log_variance - 1) / 2
        return tf.reduce_mean(tf.reduce_sum(misfit, 1) + tf.reduce_sum(divergence, 1))

    def train_step(self, images: Any) -> dict[str, Any]:
        with tf.GradientTape() as tape:
            loss = self.negative_bound(images)
        gradients = tape.gradient(loss, self.trainable_weights)
        self.optimizer.apply_gradients(zip(gradients, self.trainable_weights, strict=True))
        return {"bound": loss}


def train(make_optimizer: common.MakeOptimizer, epochs: int) -> float:
    images, held_out = common.digits()
    model = Variational()
    model.compile(optimizer=make_optimizer())
    model.fit(images, epochs=epochs, batch_size=64, verbose=0)
    return float(model.negative_bound(tf.tile(held_out, (20, 1))))


def main(arguments: Sequence[str] | None = None) -> float:
    measure = "negative evidence bound on held-out images, in nats (lower is better)"
    adam = keras.optimizers.Adam
    return common.main(train, adam=adam, epochs=50, measure=measure, arguments=arguments)


if __name__ == "__main__":
    main()
