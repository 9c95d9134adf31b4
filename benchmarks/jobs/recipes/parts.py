"""What several recipes use: pictures, ways to judge a model, and a step with a tape."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from benchmarks import data
from benchmarks.data import Split
from benchmarks.job import Run
from benchmarks.jobs import metrics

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


def error(model: keras.Model, x: Any, y: np.ndarray) -> Run:
    """The percentage of wrong answers, and the cross-entropy of logits or of probabilities."""
    scores = model.predict(x, batch_size=250, verbose=0)
    are_logits = not np.allclose(scores.sum(-1), 1, atol=1e-3)
    loss = keras.losses.SparseCategoricalCrossentropy(are_logits)(y, scores)
    return Run(metrics.error(y, scores), beside=float(loss))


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
