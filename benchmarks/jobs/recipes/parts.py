"""What several recipes use: pictures, ways to judge a model, and a step with a tape."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

from benchmarks import data
from benchmarks.data import Split

TEST_PICTURES = 2000


@functools.cache
def pictures(count: int, side: int) -> tuple[Split, Split]:
    """Fashion-MNIST in [0, 1], padded to a side of 16 or 32, for training and for testing."""
    inner, margin = side * 7 // 8, (side // 16,) * 2
    train, _, test = data.fashion_mnist(inner)

    def padded(split: Split) -> Split:
        x = np.pad(split.x.reshape(-1, inner, inner, 1), ((0, 0), margin, margin, (0, 0)))
        return Split(x, split.y)

    return padded(train.first(count)), padded(test.first(TEST_PICTURES))


def from_logits() -> keras.Loss:
    return keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def error(model: keras.Model, x: Any, y: np.ndarray) -> float:
    """The percentage of wrong answers."""
    return 100 * float(np.mean(model.predict(x, batch_size=250, verbose=0).argmax(-1) != y))


def energy_distance(made: np.ndarray, real: np.ndarray) -> float:
    """It is near 0 for two samples of the same distribution."""

    def apart(a: np.ndarray, b: np.ndarray) -> float:
        a, b = (array.reshape(len(array), -1).astype("float64") for array in (a, b))
        return np.sqrt(abs((a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T)).mean()

    return float(2 * apart(made, real) - apart(made, made) - apart(real, real))


@contextlib.contextmanager
def best_checkpoint(model: keras.Model, monitor: str) -> Iterator[keras.callbacks.Callback]:
    """Yields a `ModelCheckpoint`, and loads its best epoch afterwards."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/best.weights.h5"
        yield keras.callbacks.ModelCheckpoint(
            path, monitor, save_best_only=True, save_weights_only=True
        )
        model.load_weights(path)


def descend(optimizer: keras.Optimizer, loss: Callable[[], Any], weights: Sequence[Any]) -> Any:
    import tensorflow as tf

    with tf.GradientTape() as tape:
        value = keras.ops.mean(loss())
    optimizer.apply_gradients(zip(tape.gradient(value, weights), weights, strict=True))
    return value


class TwoOptimizers(keras.Model):
    """A model whose own `train_step` holds two optimizers, as GANs are written for Keras."""

    def __init__(self, step: Callable[..., Any], *optimizers: keras.Optimizer) -> None:
        super().__init__()
        self._step, (self.first, self.second), self.built = step, optimizers, True
        self.compile(jit_compile=False)

    def train_step(self, batch: Any) -> dict[str, Any]:
        return {"last_loss": self._step(batch, self.first, self.second)}
