"""Recipes on a graph and on a table. Both data sets are made up."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import Adam

from benchmarks.job import Run, Trial
from benchmarks.jobs import metrics
from benchmarks.jobs.metrics import from_logits
from benchmarks.jobs.recipes.parts import error

PAPERS, SUBJECTS, WORDS, CITATIONS = 1000, 7, 100, 2000


def _feed_forward(inputs: int) -> keras.Model:
    stack = [keras.Input((inputs,))]
    for _ in range(2):
        stack += [layers.BatchNormalization(), layers.Dropout(0.5), layers.Dense(32, "gelu")]
    return keras.Sequential(stack)


class _Citations(keras.Model):
    """Classifies the given papers, after two rounds of messages on the whole graph."""

    def __init__(self, words: np.ndarray, citing: np.ndarray, cited: np.ndarray) -> None:
        super().__init__()
        self.words, self.citing, self.cited = words, citing, cited
        self.before, self.after = _feed_forward(WORDS), _feed_forward(32)
        self.rounds = [(_feed_forward(32), _feed_forward(64)) for _ in range(2)]
        self.head = keras.Sequential([keras.Input((32,)), layers.Dense(SUBJECTS)])
        self.built = True

    def call(self, papers: Any) -> Any:
        x = self.before(ops.convert_to_tensor(self.words))
        for send, update in self.rounds:
            messages = send(ops.take(x, self.cited, 0)) / CITATIONS
            received = ops.segment_sum(messages, self.citing, PAPERS)
            x = x + ops.normalize(update(ops.concatenate([x, received], 1)))
        return self.head(ops.take(self.after(x), papers, 0))


def gnn(trial: Trial) -> Run:
    """Papers use the words of their subject, and four in five citations stay within it."""
    generator, papers = np.random.default_rng(0), np.arange(PAPERS, dtype="int32")
    subjects, usage = papers % SUBJECTS, 0.25 * generator.random((SUBJECTS, WORDS)) ** 2
    words = (generator.random((PAPERS, WORDS)) < usage[subjects]).astype("float32")
    citing, cited = generator.integers(PAPERS - SUBJECTS, size=(2, CITATIONS))
    cited += (generator.random(CITATIONS) < 0.8) * ((citing - cited) % SUBJECTS)
    model = _Citations(words, citing, cited)
    optimizer = trial.optimizer(Adam, learning_rate=0.01)
    trial.compile(model, optimizer, from_logits(), metrics=["accuracy"])
    stopping = keras.callbacks.EarlyStopping("val_accuracy", patience=50, restore_best_weights=True)
    options = {"validation_split": 0.15, "callbacks": [stopping], "verbose": 0}
    model.fit(papers[:500], subjects[:500], 85, 100, **options)
    return error(model, papers[500:], subjects[500:])


def fraud(trial: Trial, width: int = 64) -> Run:
    """One row in 500 is positive. The mean of the two classes' errors sums up its counts."""
    generator = np.random.default_rng(0)
    y = generator.random(160_000) < 0.002
    x = generator.normal(size=(len(y), 30)).astype("float32")
    x[:, :8] += y[:, None] * generator.exponential(1.5, (len(y), 8))
    stack = [keras.Input((30,)), layers.Dense(width, "relu")]
    for _ in range(2):
        stack += [layers.Dense(width, "relu"), layers.Dropout(0.3)]
    model = keras.Sequential([*stack, layers.Dense(1, "sigmoid")])
    trial.compile(model, trial.optimizer(Adam, learning_rate=1e-2), "binary_crossentropy")
    train, test = slice(40_960), slice(40_960, None)
    class_weight = dict(enumerate(1 / np.bincount(y[train])))
    model.fit(x[train], y[train].astype("int32"), 2048, 30, class_weight=class_weight, verbose=0)
    y, chances = y[test, None], model.predict(x[test], 2048, verbose=0)
    weights = (len(y) / 2 / np.bincount(y[:, 0]))[y[:, 0].astype(int)]
    loss = keras.losses.BinaryCrossentropy()(y, chances, weights)
    return Run(metrics.error(y, chances, weights, 0.5), beside=float(loss))
