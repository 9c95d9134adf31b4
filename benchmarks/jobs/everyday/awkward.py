"""Scripts that mislead a rule for the step size: ordered rows, other units, moving targets."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from benchmarks import data
from benchmarks.data import Split
from benchmarks.jobs.everyday.tables import halves, relus, stack
from benchmarks.jobs.fit import Fit


def sorted_rows(source: str, epochs: int, *widths: int) -> Fit:
    """Images in the order of their labels, with `shuffle=False`."""
    train, validation, _ = data.digits() if source == "digits" else data.fashion_mnist(7)
    rows = np.argsort(train.y[:6400], kind="stable")
    model = stack(train.x.shape[1], *relus(*widths), layers.Dense(10, "softmax"))
    splits = Split(train.x[rows], train.y[rows]), Split(*(array[:2000] for array in validation))
    return Fit(model, "sparse_categorical_crossentropy", *splits, epochs, shuffle=False)


class _Decay(layers.Layer):
    def __init__(self, start: tuple[float, float], together: bool) -> None:
        super().__init__()
        parts = [start] if together else start
        self.parts = [
            self.add_weight(np.shape(part), keras.initializers.Constant(part)) for part in parts
        ]

    def call(self, t: Any) -> Any:
        both = ops.concatenate([ops.reshape(part, (-1,)) for part in self.parts])
        return both[0] * ops.exp(-both[1] * t)


def exponential(
    start: tuple[float, float], truth: tuple[float, float], together: bool = False
) -> Fit:
    """a·exp(−k·t) with two scalar weights, or with one weight that holds both."""
    generator, (a, k) = np.random.default_rng(0), truth
    t = generator.uniform(0, 3 / k, (1280, 1))
    y = a * (np.exp(-k * t) + 0.01 * generator.normal(size=t.shape))
    return Fit(stack(1, _Decay(start, together)), "mse", *halves(t, y, 640), 8)


class _RadialBasis(layers.Layer):
    def __init__(self, centres: np.ndarray, width: float) -> None:
        super().__init__()
        self.width = width
        self.centres = self.add_weight(centres.shape, lambda shape, dtype: centres)

    def call(self, x: Any) -> Any:
        return ops.exp(-ops.sum(((x[:, None] - self.centres) / self.width) ** 2, axis=2))


def radial_basis(means: tuple[float, float], spread: float) -> Fit:
    """Trainable centres that are copied from rows far from the origin."""
    z = np.random.default_rng(0).normal(size=(2280, 2))
    train, validation = halves(means + spread * z, np.sin(2 * z[:, 0]) * np.cos(z[:, 1]), 1000)
    model = stack(2, _RadialBasis(train.x[:30], spread), layers.Dense(1))
    return Fit(model, "mse", train, validation, 10)


class _GridValues(keras.Model):
    """Q for a pair of a cell and a move, on a square grid whose goal is the last cell.

    In training it gives the exact Q plus the temporal difference. The loss against the exact Q is
    then Q-learning's, and in validation it is the true error.
    """

    DISCOUNT = 0.9

    def __init__(self, side: int, move: float, goal: float, widths: tuple[int, ...]) -> None:
        super().__init__(name="grid")  # TensorFlow refuses a scope that starts with "_".
        self.cells = side * side
        places = np.array(list(np.ndindex(side, side)))[:, None]
        moved = np.clip(places + np.array([[0, 1], [1, 0], [0, -1], [-1, 0]]), 0, side - 1)
        self.following = (moved @ [side, 1]).astype("int32")
        ends = self.following == self.cells - 1
        self.reward = np.where(ends, goal, move).astype("float32")
        self.carried = np.where(ends, 0, self.DISCOUNT).astype("float32")
        self.exact = self.reward
        for _ in range(200):
            self.exact = self.reward + self.carried * self.exact.max(axis=1)[self.following]
        self.network = stack(self.cells, *relus(*widths), layers.Dense(4))
        self.built = True

    def call(self, pairs: Any, training: bool = False) -> Any:
        values = self.network(ops.eye(self.cells))
        if training:
            best = ops.take(ops.stop_gradient(ops.max(values, axis=1)), self.following)
            values = ops.add(values - ops.multiply(best, self.carried), self.exact - self.reward)
        return ops.take(ops.reshape(values, (-1,)), ops.cast(pairs, "int32"))


def grid_world(side: int, move: float, goal: float, *widths: int) -> Fit:
    """Q-learning without a target network, by `train_on_batch`."""
    model = _GridValues(side, move, goal, widths)
    pairs = np.arange(4 * (model.cells - 1))[:, None]
    every = Split(pairs.astype("float32"), model.exact.reshape(-1)[pairs])
    replay = Split(*(np.tile(array, (20, 1)) for array in every))
    return Fit(model, "huber", replay, every, 10, steps_per_epoch=150, by_batch=True)


class _Canvas(keras.Model):
    def __init__(self, noise: float) -> None:
        super().__init__(name="canvas")
        convolutions = (layers.Conv2D(8, 3, padding="same", activation="relu") for _ in range(2))
        self.features = stack((8, 8, 1), *convolutions, layers.Flatten())
        self.features.trainable = False
        self.image = self.add_weight((1, 8, 8, 1), keras.initializers.RandomNormal(0, noise))
        self.built = True

    def call(self, ones: Any) -> Any:
        return ones * self.features(self.image)


def canvas(noise: float, brightness: float, steps: int) -> Fit:
    """An image that starts as faint noise, fitted to a frozen network's features of a digit."""
    model, digit = _Canvas(noise), brightness * data.digits().train.x[0].reshape(1, 8, 8, 1)
    one = Split(np.ones((1, 1), "float32"), ops.convert_to_numpy(model.features(digit)))
    return Fit(model, "mse", one, one, 10, 1, steps // 10, by_batch=True)
