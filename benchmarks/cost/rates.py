"""`AdaAdam()` beside Adam at a few rates, on the transformer and the standard library's source."""

import os
import warnings
from pathlib import Path

import keras
import numpy as np

from benchmarks import markdown
from benchmarks.cost import device
from benchmarks.cost.workloads import Size
from keras_adasgd import AdaAdam, TrainingWarning

RATES = 1e-4, 3e-4, 1e-3
# Adam's rate changes only between epochs, so that all rates share one compilation.
EPOCHS, WARM_UP_EPOCHS = 20, 2
HELD_OUT_BATCHES = 8

Split = tuple[np.ndarray, np.ndarray]


def _text(size: Size) -> tuple[Split, Split]:
    """Windows that do not overlap, each of which is trained on once at most."""
    files = sorted(Path(os.__file__).parent.glob("*.py"))
    codes = np.frombuffer(b"".join(map(Path.read_bytes, files)), "uint8").astype("int32")
    length, held_out = size.context + 1, HELD_OUT_BATCHES * size.batch_size
    windows = codes[: len(codes) // length * length].reshape(-1, length)
    windows = np.random.default_rng(0).permutation(windows)
    train, test = windows[held_out:][: size.steps * size.batch_size], windows[:held_out]
    return (train[:, :-1], train[:, 1:]), (test[:, :-1], test[:, 1:])


def _share(epoch: int) -> float:
    if epoch < WARM_UP_EPOCHS:
        return (epoch + 0.5) / WARM_UP_EPOCHS
    return float(1 + np.cos(np.pi * (epoch + 0.5 - WARM_UP_EPOCHS) / (EPOCHS - WARM_UP_EPOCHS))) / 2


def report(size: Size) -> str:
    with device.precision("mixed_bfloat16"):
        keras.utils.set_random_seed(0)
        model = size.language_model()
    (x, y), test = _text(size)
    start, loss = model.get_weights(), keras.losses.SparseCategoricalCrossentropy(from_logits=True)

    def test_loss(*callbacks: keras.callbacks.Callback) -> float:
        model.set_weights(start)
        rows = np.arange(len(x)).reshape(-1, size.batch_size)
        batches, steps = ((x[chosen], y[chosen]) for chosen in rows), len(rows) // EPOCHS
        options = {"epochs": EPOCHS, "steps_per_epoch": steps, "shuffle": False, "verbose": 0}
        model.fit(batches, callbacks=list(callbacks), **options)
        return float(model.evaluate(*test, batch_size=size.batch_size, verbose=0))

    model.compile(adam := keras.optimizers.Adam(), loss)
    adam.build(model.trainable_variables)
    losses = {}
    for rate in RATES:
        for variable in adam.variables:
            variable.assign(keras.ops.zeros(variable.shape, variable.dtype))
        schedule = keras.callbacks.LearningRateScheduler(lambda e, _, rate=rate: rate * _share(e))
        losses[f"Adam at {rate:g}"] = test_loss(schedule)
    model.compile(AdaAdam(), loss)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrainingWarning)
        losses["AdaAdam()"] = test_loss()

    rows = ([name, f"{value:.3f}"] for name, value in losses.items())
    notes = [f"{model.count_params():,} weights, {size.steps} steps in mixed_bfloat16, one seed."]
    if np.argmin(np.nan_to_num([*losses.values()][:-1], nan=np.inf)) in (0, len(RATES) - 1):
        notes.append(
            "Adam's best rate is at the edge of the grid, and a better one may lie beyond."
        )
    notes += [str(w.message) for w in caught if w.category is TrainingWarning]
    return f"{markdown.table(['Optimizer', 'Test loss'], rows)}\n\n{' '.join(notes)}"
