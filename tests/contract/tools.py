"""Small problems, and ways to compare two runs."""

import keras
import numpy as np
from keras import layers

from tests.plain_adaadam import PlainAdaAdam, PlainAdaSOAP
from tests.support import to_numpy


def regression(count=64, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(count, 4)).astype("float32")
    y = x[:, :1] - 2 * x[:, 1:2] + 0.1 * generator.normal(size=(count, 1))
    return x, y.astype("float32")


def network(*middle, dtype=None, seed=0, **first_layer):
    """The same initial weights every time."""
    keras.utils.set_random_seed(seed)
    return keras.Sequential(
        [
            keras.Input((4,), dtype="float64" if dtype == "float64" else None),
            layers.Dense(8, "tanh", dtype=dtype, **first_layer),
            *middle,
            layers.Dense(1, dtype=dtype),
        ]
    )


def stateful_network():
    """With statistics and a seed, which must advance once a step and be saved."""
    return network(layers.BatchNormalization(), layers.Dropout(0.25, seed=1))


def compiled(model, optimizer, loss="mse", **options):
    model.compile(optimizer=optimizer, loss=loss, **options)
    return model


def fit(model, *data, **options):
    if isinstance((data or (None,))[0], np.ndarray | dict) or not data:
        options = {"batch_size": 16, "shuffle": False} | options
    return model.fit(*(data or regression()), verbose=0, **options).history


def rates_of(model, *data, callbacks=(), **options):
    """`estimates.learning_rate` after each step of a fit."""
    rates = []
    spy = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: rates.append(
            spy.model.optimizer.estimates.learning_rate
        )
    )
    fit(model, *data, callbacks=[*callbacks, spy], **options)
    return rates


def pinned(optimizer_class, rate=0.01, **options):
    if optimizer_class.__name__ != "AdaSGD":  # Their momentum depends on knowing the run's end.
        options = {"total_steps": 1000, "restraint": False} | options
    return optimizer_class(rate, min_learning_rate=rate, max_learning_rate=rate, **options)


def stock(optimizer_class, rate=0.01, **options):
    """The optimizer of Keras that takes the same steps as `pinned`."""
    kinds = {"AdaSGD": keras.optimizers.SGD, "AdaAdam": PlainAdaAdam, "AdaSOAP": PlainAdaSOAP}
    return kinds[optimizer_class.__name__](rate, **options)


def values(variables):
    return [to_numpy(variable) for variable in variables]


def rounding(optimizer_class):
    """How far two orders of the same operations drift apart in a few steps.

    A young factor has a low rank, so the basis that is fitted to it magnifies rounding.
    """
    return 2e-3 if optimizer_class.__name__ == "AdaSOAP" else 1e-4


def assert_close(got, expected, tolerance=1e-4):
    for a, b in zip(got, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance / 10, equal_nan=False)


def assert_identical(got, expected):
    for a, b in zip(got, expected, strict=True):
        assert a.tobytes() == b.tobytes()


def learned(optimizer):
    """The estimates, without the counters."""
    estimates = optimizer.estimates
    names = ["learning_rate", "squared_gradient_norm"]
    names += ["curvature", "variance"] if type(optimizer).__name__ == "AdaSGD" else []
    return np.array([getattr(estimates, name) for name in names])


def mean_squared_error(model, x, y):
    return float(np.mean((to_numpy(model(x)).astype("float64") - y) ** 2))
