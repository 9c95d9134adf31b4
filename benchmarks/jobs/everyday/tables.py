"""Scripts on rows of numbers, series and ratings."""

import keras
import numpy as np
from keras import layers, ops

from benchmarks import data
from benchmarks.data import Split
from benchmarks.jobs.fit import Fit, balanced


def stack(inputs: int | tuple[int, ...], *parts: layers.Layer) -> keras.Model:
    return keras.Sequential(
        [keras.Input(inputs if isinstance(inputs, tuple) else (inputs,)), *parts]
    )


def relus(*widths: int) -> list[layers.Layer]:
    return [layers.Dense(width, "relu") for width in widths]


def halves(x: np.ndarray, y: np.ndarray, held_out: int) -> tuple[Split, Split]:
    """Random rows for training and for validation."""
    order = np.random.default_rng(0).permutation(len(y))
    x, y = x[order].astype("float32"), y[order].astype("float32").reshape(len(y), -1)
    return Split(x[held_out:], y[held_out:]), Split(x[:held_out], y[:held_out])


def _rare(rows: int, share: float) -> tuple[Split, Split]:
    generator = np.random.default_rng(0)
    y = generator.random(rows + 40_000) < share
    x = generator.normal(size=(len(y), 20))
    x[:, :5] += 1.2 * y[:, None]
    return halves(x, y, 40_000)


def rare_class() -> Fit:
    train, validation = _rare(40_000, 0.002)
    model = stack(20, *relus(32, 32), layers.Dense(1, "sigmoid"))
    return Fit(model, "binary_crossentropy", train, validation, 3, class_weight=balanced(train.y))


def rare_class_tiny_batches() -> Fit:
    train, validation = _rare(8000, 0.005)
    hidden = [layer for _ in range(8) for layer in (*relus(16), layers.Dropout(0.1))]
    model = stack(20, *hidden, layers.Dense(1, "sigmoid"))
    return Fit(
        model,
        "binary_crossentropy",
        train,
        validation,
        10,
        batch_size=4,
        steps_per_epoch=400,
        class_weight=balanced(train.y),
    )


def batchnorm_unscaled() -> Fit:
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 255, (5840, 12))
    hidden = np.tanh((x / 128 - 1) @ generator.normal(size=(12, 8)) / 2)
    y = 3 * hidden @ generator.normal(size=8) + generator.normal(size=len(x))
    parts = []
    for _ in range(4):
        parts += [layers.Dense(128, "gelu", kernel_regularizer="l2"), layers.BatchNormalization()]
    return Fit(stack(12, *parts, layers.Dense(1)), "mse", *halves(x, y, 2000), 10)


def breast_cancer() -> Fit:
    model = stack(30, *relus(30, 15), layers.Dense(1, "sigmoid"))
    return Fit(model, "binary_crossentropy", *halves(*data.small_table("breast_cancer"), 170), 60)


def prices() -> Fit:
    train, validation, _ = data.diamonds()
    normalize = layers.Normalization(mean=train.x.mean(0), variance=train.x.var(0))
    return Fit(stack(9, normalize, *relus(64, 64), layers.Dense(1)), "mae", train, validation, 3)


def prices_by_batch() -> Fit:
    train, validation = (Split(x, np.log(y)) for x, y in data.diamonds()[:2])
    model = stack(9, *relus(32, 32), layers.Dense(1))
    return Fit(model, "mse", train, validation, 10, steps_per_epoch=150, by_batch=True)


def _windows(series: np.ndarray, width: int, held_out: int) -> tuple[Split, Split]:
    """The next value from those before it. The end of the series is for validation."""
    windows = np.lib.stride_tricks.sliding_window_view(series.astype("float32"), width + 1)
    x, y = windows[:, :-1, None], windows[:, -1:]
    return Split(x[:-held_out], y[:-held_out]), Split(x[-held_out:], y[-held_out:])


def _temperatures() -> np.ndarray:
    """Made-up hourly degrees: a daily and a slow cycle, and weather that lingers."""
    hours, generator = np.arange(4000), np.random.default_rng(0)
    weather = np.convolve(generator.normal(size=len(hours)), 0.9 ** np.arange(50), "same")
    return 15 + 5 * np.sin(hours * np.pi / 12) + 6 * np.sin(hours / 150) + 0.5 * weather


def forecast_lstm() -> Fit:
    series = _temperatures()
    splits = _windows((series - series.min()) / np.ptp(series), 24, 800)
    return Fit(stack((24, 1), layers.LSTM(32), layers.Dense(1)), "mse", *splits, 10)


def forecast_convolution() -> Fit:
    front = [layers.Conv1D(32, 3, activation="relu"), layers.MaxPooling1D(), layers.Flatten()]
    model = stack((24, 1), *front, *relus(32), layers.Dense(1))
    return Fit(model, "huber", *_windows(_temperatures(), 24, 800), 15)


def recommender() -> Fit:
    """Made-up ratings of 1 to 5 stars, in which a few users and films have most."""
    generator, users, films, count = np.random.default_rng(0), 600, 1000, 40_000
    pairs = (generator.random((count, 2)) ** 2 * [users, films]).astype("int32")
    tastes, traits = (generator.normal(size=(n, 5)) for n in (users, films))
    taste, trait = tastes[pairs[:, 0]], traits[pairs[:, 1]]
    liking = 0.4 * (taste[:, 0] + trait[:, 0] + (taste * trait)[:, 1:].sum(1))
    stars = np.round(3.5 + liking + 0.5 * generator.normal(size=count)).clip(1, 5)

    ids = keras.Input((2,))
    user, film = (
        layers.Embedding(n, 17, embeddings_regularizer=keras.regularizers.L2(1e-6))(ids[:, i])
        for i, n in enumerate((users, films))
    )
    score = ops.sum(user[:, 1:] * film[:, 1:], axis=1, keepdims=True) + user[:, :1] + film[:, :1]
    model = keras.Model(ids, 1 + 4 * ops.sigmoid(score))
    return Fit(model, "mse", *halves(pairs, stars, 8000), 6, batch_size=64)
