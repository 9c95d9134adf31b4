"""Generative models."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import Adam, AdamW

from benchmarks import data
from benchmarks.job import Trial
from benchmarks.jobs.metrics import energy_distance
from benchmarks.jobs.recipes.parts import TwoOptimizers, descend, pictures

LATENT = 32


class _Quantizer(layers.Layer):
    def build(self, shape: tuple[int, ...]) -> None:
        self.codes = self.add_weight((shape[-1], 128), "random_uniform", name="embeddings_vqvae")

    def call(self, x: Any) -> Any:
        closeness = 2 * ops.matmul(x, self.codes) - ops.sum(ops.square(self.codes), 0)
        nearest = ops.matmul(ops.one_hot(ops.argmax(closeness, -1), 128), ops.transpose(self.codes))
        commitment = ops.mean((ops.stop_gradient(nearest) - x) ** 2)
        self.add_loss(0.25 * commitment + ops.mean((nearest - ops.stop_gradient(x)) ** 2))
        return x + ops.stop_gradient(nearest - x)


def vq_vae(trial: Trial) -> float:
    train, test = (split.x - 0.5 for split in pictures(6400, 16))
    options = {"strides": 2, "padding": "same", "activation": "relu"}
    stack = [keras.Input((16, 16, 1)), *(layers.Conv2D(n, 3, **options) for n in (8, 16))]
    stack += [layers.Conv2D(16, 1), _Quantizer()]
    stack += [layers.Conv2DTranspose(width, 3, **options) for width in (16, 8)]
    model = keras.Sequential([*stack, layers.Conv2DTranspose(1, 3, padding="same")])
    trial.compile(model, trial.optimizer(Adam), "mse", loss_weights=[1 / float(train.var())])
    model.fit(train, train, 32, 6, verbose=0)
    return float(np.mean((model.predict(test, 250, verbose=0) - test) ** 2) / train.var())


def real_nvp(trial: Trial, width: int = 48) -> float:
    """Six couplings on two moons. The recipe's loss includes its L2 penalty."""
    data.require_module("sklearn", "scikit-learn")
    from sklearn.datasets import make_moons

    moons = make_moons(3000, noise=0.05, random_state=0)[0].astype("float32")
    moons = (moons - moons.mean(0)) / moons.std(0)

    def dense(x: Any, units: int, activation: str | None) -> Any:
        return layers.Dense(units, activation, kernel_regularizer=keras.regularizers.L2(0.01))(x)

    x = points = keras.Input((2,))
    surprise = float(np.log(2 * np.pi))
    for kept in np.tile(np.eye(2, dtype="float32"), (3, 1)):
        hidden = x * kept
        for _ in range(4):
            hidden = dense(hidden, width, "relu")
        scale, shift = (dense(hidden, 2, last) * (1 - kept) for last in ("tanh", None))
        x, surprise = (x - shift) * ops.exp(-scale), ops.sum(scale, 1) + surprise
    model = keras.Model(points, surprise + ops.sum(x**2, 1) / 2)
    trial.compile(model, trial.optimizer(Adam, learning_rate=1e-4), lambda y, surprise: surprise)
    options = {"validation_split": 0.2, "validation_freq": 150, "verbose": 0}
    return model.fit(moons, np.zeros(3000), 240, 150, **options).history["val_loss"][-1]


def _denoiser(widths: tuple[int, ...] = (4, 8, 12, 16)) -> keras.Model:
    def residual(x: Any, width: int) -> Any:
        branch = layers.BatchNormalization(center=False, scale=False)(x)
        branch = layers.Conv2D(width, 3, padding="same", activation="swish")(branch)
        branch = layers.Conv2D(width, 3, padding="same")(branch)
        return branch + (x if x.shape[-1] == width else layers.Conv2D(width, 1)(x))

    noisy, variance, skips = keras.Input((16, 16, 1)), keras.Input((1, 1, 1)), []
    angles = variance * (2 * np.pi * np.geomspace(1, 1000, 4)).astype("float32")
    level = layers.UpSampling2D(16)(ops.concatenate([ops.sin(angles), ops.cos(angles)], -1))
    x = ops.concatenate([layers.Conv2D(widths[0], 1)(noisy), level], -1)
    for width in widths[:-1]:
        skips += [first := residual(x, width), residual(first, width)]
        x = layers.AveragePooling2D(2)(skips[-1])
    x = residual(residual(x, widths[-1]), widths[-1])
    for width in widths[-2::-1]:
        x = layers.UpSampling2D(interpolation="bilinear")(x)
        for _ in range(2):
            x = residual(ops.concatenate([x, skips.pop()], -1), width)
    return keras.Model([noisy, variance], layers.Conv2D(1, 1, kernel_initializer="zeros")(x))


def ddim(trial: Trial) -> float:
    """It is judged by the error of its noise, without the recipe's slow average of the weights."""
    train, test = (split.x for split in pictures(4000, 16))
    generator = np.random.default_rng(0)

    def noised(x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        angles = generator.uniform(np.arccos(0.95), np.arccos(0.02), (len(x), 1, 1, 1))
        noise, signal = generator.normal(size=x.shape), (x - train.mean()) / train.std()
        return [np.cos(angles) * signal + np.sin(angles) * noise, np.sin(angles) ** 2], noise

    model = _denoiser()
    trial.compile(model, trial.optimizer(AdamW, learning_rate=1e-3, weight_decay=1e-4), "mae")
    model.fit(*noised(train), 8, verbose=0)
    return model.evaluate(*noised(test[:500]), 250, verbose=0)


def _game(
    generator: keras.Model, step: Callable[..., Any], real: np.ndarray, *optimizers: keras.Optimizer
) -> float:
    """Neither recipe has a metric, so this gives the energy distance of the last pictures."""
    TwoOptimizers(step, *optimizers).fit(real, batch_size=16, verbose=0)
    latent = np.random.default_rng(0).normal(size=(1000, LATENT))
    return energy_distance(generator.predict(latent, 250, verbose=0), real[:1000])


def _made(generator: keras.Model, real: Any) -> Any:
    return generator(keras.random.normal((ops.shape(real)[0], LATENT)), training=True)


def dcgan(trial: Trial, width: int = 8) -> float:
    stack = [keras.Input((LATENT,)), layers.Dense(16 * width), layers.LeakyReLU(0.2)]
    stack.append(layers.Reshape((4, 4, width)))
    for _ in range(2):
        stack += [layers.Conv2DTranspose(width, 4, 2, "same"), layers.LeakyReLU(0.2)]
    generator = keras.Sequential(
        [*stack, layers.Conv2D(1, 7, padding="same", activation="sigmoid")]
    )
    stack = [keras.Input((16, 16, 1))]
    for filters in (2 * width, 4 * width):
        stack += [layers.Conv2D(filters, 3, 2, "same"), layers.LeakyReLU(0.2)]
    judge = keras.Sequential([*stack, layers.GlobalMaxPooling2D(), layers.Dense(1)])
    loss = keras.losses.BinaryCrossentropy(from_logits=True)

    def step(real: Any, judging: keras.Optimizer, making: keras.Optimizer) -> Any:
        both, is_made = ops.concatenate([_made(generator, real), real]), real[:, 0, 0] * 0
        labels = ops.concatenate([is_made + 1, is_made])
        labels += 0.05 * keras.random.uniform(ops.shape(labels))
        descend(judging, lambda: loss(labels, judge(both)), judge.weights)
        weights = generator.weights
        return descend(making, lambda: loss(is_made, judge(_made(generator, real))), weights)

    optimizers = (trial.optimizer(Adam, learning_rate=3e-4) for _ in range(2))
    return _game(generator, step, pictures(32_000, 16)[0].x, *optimizers)


def wgan_gp(trial: Trial, width: int = 4) -> float:
    import tensorflow as tf

    stack = [keras.Input((LATENT,)), layers.Dense(16 * width, use_bias=False)]
    stack += [layers.BatchNormalization(), layers.LeakyReLU(0.2), layers.Reshape((2, 2, -1))]
    for filters in (4 * width, 2 * width, 1):
        stack += [layers.UpSampling2D(), layers.Conv2D(filters, 3, padding="same", use_bias=False)]
        stack.append(layers.BatchNormalization())
        stack.append(layers.LeakyReLU(0.2) if filters > 1 else layers.Activation("tanh"))
    generator, stack = keras.Sequential(stack), [keras.Input((16, 16, 1))]
    for factor, dropout in ((1, 0), (2, 0.3), (4, 0.3), (8, 0.2)):
        stack.append(layers.Conv2D(factor * width, 5, 2, "same"))
        stack += [layers.LeakyReLU(0.2), layers.Dropout(dropout)]
    critic = keras.Sequential([*stack, layers.Flatten(), layers.Dense(1)])

    def step(real: Any, judging: keras.Optimizer, making: keras.Optimizer) -> Any:
        def critic_loss() -> Any:
            made = ops.stop_gradient(_made(generator, real))
            between = real + keras.random.uniform((ops.shape(real)[0], 1, 1, 1)) * (made - real)
            with tf.GradientTape() as tape:
                tape.watch(between)
                scores = critic(between, training=True)
            slopes = ops.sqrt(ops.sum(tape.gradient(scores, between) ** 2, (1, 2, 3)))
            gap = critic(made, training=True) - critic(real, training=True)
            return ops.mean(gap) + 10 * ops.mean((slopes - 1) ** 2)

        for _ in range(3):
            descend(judging, critic_loss, critic.trainable_weights)
        weights = generator.trainable_weights
        return descend(making, lambda: -critic(_made(generator, real), training=True), weights)

    arguments: dict[str, Any] = {"learning_rate": 2e-4, "beta_1": 0.5, "beta_2": 0.9}
    optimizers = (trial.optimizer(Adam, **arguments) for _ in range(2))
    return _game(generator, step, 2 * pictures(8000, 16)[0].x - 1, *optimizers)
