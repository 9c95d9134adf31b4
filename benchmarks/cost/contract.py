"""The core of tests/contract/, without pytest and at the device's default precision."""

import tempfile
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks import markdown
from benchmarks.cost import device
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, TrainingWarning

OPTIMIZERS = AdaSGD, AdaAdam, AdaSOAP
FAILED = "FAILED"
BATCH_SIZE, EPOCHS = 32, 6

_GENERATOR = np.random.default_rng(0)
X = _GENERATOR.normal(size=(512, 8, 8)).astype("float32")
Y = X[:, :4, 0].mean(1, keepdims=True) - X[:, 4:, 1].mean(1, keepdims=True)


def _model(kind: type, dropout: float) -> keras.Model:
    """Return a model whose matrix products are large enough for tensor cores."""
    keras.utils.set_random_seed(0)
    stack = [layers.Conv1D(32, 3, activation="relu"), layers.BatchNormalization(momentum=0.9)]
    stack += [layers.Flatten(), layers.Dense(32, "tanh"), layers.Dropout(dropout), layers.Dense(1)]
    model = keras.Sequential([keras.Input(X.shape[1:]), *stack])
    model.compile(kind(), "mse")
    return model


def _fit(model: keras.Model, **options: Any) -> list[float]:
    history = model.fit(X, Y, BATCH_SIZE, EPOCHS, shuffle=False, verbose=0, **options)
    return list(history.history["loss"])


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def learns(kind: type) -> keras.Model:
    losses = _fit(model := _model(kind, dropout=0.1))
    _require(losses[-1] < Y.var() / 3, f"the loss only fell to {losses[-1]:.3g}")
    return model


def learns_in_float16(kind: type) -> None:
    with device.precision("mixed_float16"):
        learns(kind)


def skips_a_bad_batch(model: keras.Model) -> None:
    before = model.get_weights()
    with warnings.catch_warnings(action="ignore", category=TrainingWarning):
        model.train_on_batch(X[:BATCH_SIZE] * np.nan, Y[:BATCH_SIZE])
    _require(all(map(np.array_equal, before, model.get_weights())), "a weight changed")


def resumes(kind: type) -> None:
    """A run that resumes from a file of its middle must end like the unbroken one."""
    model = _model(kind, dropout=0)
    with tempfile.TemporaryDirectory() as folder:
        saving = keras.callbacks.ModelCheckpoint(
            Path(folder, "{epoch}.weights.h5"), save_weights_only=True
        )
        unbroken = _fit(model, callbacks=[saving])
        model.load_weights(Path(folder, f"{EPOCHS - 1}.weights.h5"))
    (resumed,) = _fit(model, initial_epoch=EPOCHS - 1)
    # A GPU need not add in the same order twice.
    _require(abs(resumed / unbroken[-1] - 1) < 0.02, f"{resumed:.4g} for {unbroken[-1]:.4g}")


CHECKS: dict[str, Callable[[type], None]] = {
    "Learns under dropout and BatchNorm, and skips NaN": lambda k: skips_a_bad_batch(learns(k)),
    "Learns in mixed_float16": learns_in_float16,
    "Resumes from a file": resumes,
}


def failure(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{FAILED}: {type(error).__name__}: {first_line[:200]}"


def _outcomes(kind: type) -> list[str]:
    outcomes = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrainingWarning)
        for check in CHECKS.values():
            try:
                check(kind)
                outcomes.append("Passed")
            except Exception as error:
                traceback.print_exc()
                outcomes.append(failure(error))
    false = {str(w.message).partition(".")[0] for w in caught if w.category is TrainingWarning}
    return [*outcomes, f"{FAILED}: {'; '.join(sorted(false))}" if false else "Passed"]


def report() -> str:
    columns = [[*CHECKS, "Gives no false warning"], *map(_outcomes, OPTIMIZERS)]
    header = ["Check", *(kind.__name__ for kind in OPTIMIZERS)]
    return markdown.table(header, map(list, zip(*columns, strict=True)))
