"""Scripts on which fitting faster than Adam, or taking longer steps, can end worse."""

from dataclasses import replace

import keras
import numpy as np
from keras import layers, ops

from benchmarks import data
from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs.everyday.tables import halves, relus, stack
from benchmarks.jobs.fit import Fit, stopped
from benchmarks.jobs.metrics import from_logits

# Animals, artifacts, parts of the body, food, natural objects, persons, plants and substances.
CONCRETE = np.array([5, 6, 8, 13, 17, 18, 20, 27]) - data.FIRST_NOUN_CATEGORY


def small_table() -> Fit:
    x, y = data.small_table("diabetes")
    model = stack(10, *relus(64, 64), layers.Dense(1))
    return Fit(model, "mse", *halves(x / x.std(0), y, 122), 100)


def text() -> Fit:
    train, _, test = (
        Split(x[:20_000], np.isin(y[:20_000, None], CONCRETE).astype("float32"))
        for x, y in data.noun_words(10_000, 40)
    )
    body = layers.Embedding(10_000, 16), layers.Dropout(0.2), layers.GlobalAveragePooling1D()
    model = stack(40, *body, layers.Dropout(0.2), layers.Dense(1, "sigmoid"))
    return Fit(model, "binary_crossentropy", train, test, 10)


def rare_labels() -> Fit:
    """A constant answer has a loss of 0.042."""
    x = (generator := np.random.default_rng(0)).normal(size=(30_000, 20))
    z = np.tanh(x @ generator.normal(size=(20, 8)) / 4) @ generator.normal(size=(8, 6))
    z = z / z.std(0) + 0.5 * generator.normal(size=z.shape)
    model = stack(20, *relus(64, 64), layers.Dense(6, "sigmoid"))
    train, test = halves(x, z > np.quantile(z, 0.993, 0), 20_400)
    return Fit(model, "binary_crossentropy", train, test, 15, 64)


def triplets(trial: Trial) -> Run:
    """A recommender's share of liked items outside its top 20. An epoch has each pair 20 times."""
    normal = (generator := np.random.default_rng(0)).normal
    taste = 0.6 * normal(size=(600, 6)) @ normal(size=(6, 800)) + 0.8 * normal(size=800)
    liked = np.argsort(-taste - generator.gumbel(size=taste.shape), 1)[:, :20]
    known, held_out = np.split(generator.permuted(liked, axis=1), [15], 1)
    pairs = np.tile([np.repeat(np.arange(600), 15), known.ravel()], 20)
    x = np.stack([*pairs, generator.integers(800, size=pairs.shape[1])], 1)
    rows, users, items = keras.Input((3,)), layers.Embedding(600, 32), layers.Embedding(800, 32)
    margins = ops.sum(users(rows[:, 0]) * (items(rows[:, 1]) - items(rows[:, 2])), 1)
    model, train = keras.Model(rows, margins), Split(x, np.zeros(len(x)))
    Fit(model, lambda _, margin: ops.sigmoid(-margin), train, train, 1, 128).fit(trial)
    scores = users.get_weights()[0] @ items.get_weights()[0].T
    np.put_along_axis(scores, known, -np.inf, 1)
    return Run(float(np.mean(np.take_along_axis((-scores).argsort().argsort(), held_out, 1) >= 20)))


def _on_digits(rows: int, epochs: int, *hidden: layers.Layer) -> Fit:
    x, y = map(np.concatenate, zip(*data.digits(), strict=True))
    splits = Split(x[:rows], y[:rows]), Split(x[rows:], y[rows:])
    return Fit(stack(64, *hidden, layers.Dense(10)), from_logits(), *splits, epochs)


def stopped_with_batch_norm() -> Fit:
    blocks = ((layers.Dense(32), layers.BatchNormalization(), layers.ReLU()) for _ in range(2))
    return stopped(_on_digits(1280, 1000, *sum(blocks, ())), 3, restores=True)


def zero_loss(trial: Trial) -> Run:
    """The highest training loss after epoch 100. A script may end at any of those epochs."""
    (script := _on_digits(1024, 1500, *relus(32, 32))).fit(trial)
    return Run(float(np.max(script.model.history.history["loss"][100:])))


def one_sign(trial: Trial) -> Run:
    """The largest weight after 500 steps under a gradient of one sign, as a multiplier can have."""
    weights, optimizer = keras.Variable(np.random.rand(64), dtype="float32"), trial.optimizer()
    for _ in range(500):
        optimizer.apply([ops.convert_to_tensor(-np.random.rand(64), "float32")], [weights])
    return Run(float(weights.numpy().max()))


def _noisy_regression(epochs: int) -> Fit:
    x = (generator := np.random.default_rng(0)).normal(size=(4096, 8))
    y = x @ generator.normal(size=8) / 3 + 0.3 * abs(x[:, 0]) + 0.1 * generator.normal(size=len(x))
    return Fit(stack(8, *relus(64, 64), layers.Dense(1)), "mse", *halves(x, y, 2048), epochs)


def range_test(trial: Trial) -> Run:
    """It tries rates up to 1, puts the first weights back, and then trains at 0.001."""
    model = (script := _noisy_regression(31)).model
    rising = keras.callbacks.LearningRateScheduler(lambda epoch: 1e-6 * 10 ** (epoch / 5))
    first = model.get_weights()
    replace(script, train=script.train.first(64), callbacks=[rising]).fit(trial)
    model.set_weights(first)
    model.optimizer.learning_rate = 1e-3
    model.fit(*script.train, epochs=30, verbose=0)
    return script.result()


def batch_loop() -> Fit:
    return replace(_noisy_regression(1), steps_per_epoch=2000, by_batch=True, shuffle=False)


def whole_batch() -> Fit:
    """It has no noise, so whatever holds the weights back does only harm."""
    x = np.linspace(-1, 1, 128, dtype="float32")[:, None]
    train, test = (Split(part, np.sin(8 * part) * np.exp(-part)) for part in (x[::2], x[1:-1:2]))
    model = stack(1, layers.Dense(32, "tanh"), layers.Dense(32, "tanh"), layers.Dense(1))
    return Fit(model, "mse", train, test, 3000, 64)
