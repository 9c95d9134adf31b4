"""Files that earlier releases saved open whole, and training goes on from them.

Never change a fixture. For a new format, write new ones beside them, on the oldest supported Keras:
`python -m tests.optimizers.test_fixtures tests/fixtures/format2`.
"""

import json
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_adasgd
from tests.contract.tools import assert_close, compiled, fit

FORMATS = sorted((Path(__file__).parents[1] / "fixtures").iterdir())
CASES = {
    "adasgd": ("AdaSGD", {}),
    "adasgd_rms_ema": ("AdaSGD", {"preconditioner": "rms", "use_ema": True, "ema_momentum": 0.5}),
    "adaadam": ("AdaAdam", {"weight_decay": 0.01}),
}
X = np.sin(np.arange(256, dtype="float32") ** 2).reshape(64, 4)
Y = X[:, :1] * X[:, 1:2] + X[:, 2:3]


def untrained(case):
    stack = [
        keras.layers.Dense(3, "tanh"),
        keras.layers.BatchNormalization(),
        keras.layers.Dense(1),
    ]
    name, options = CASES[case]
    optimizer = getattr(keras_adasgd, name)(total_steps=20, **options)
    return compiled(keras.Sequential([keras.Input((4,)), *stack]), optimizer)


def numbers(model):
    """The estimates that exist, by name."""
    return {k: v for k, v in model.optimizer.estimates._asdict().items() if not np.isnan(v)}


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_opens_whole_and_goes_on(folder, case):
    expected = json.loads((folder / f"{case}.json").read_text())
    from_weights = untrained(case)
    from_weights.load_weights(folder / f"{case}.weights.h5")
    from_weights.optimizer.build(from_weights.trainable_variables)
    model = keras.saving.load_model(folder / f"{case}.keras")
    for loaded in (model, from_weights):
        assert expected["estimates"].items() <= numbers(loaded).items()
    fit(model, X, Y)
    assert_close(model.get_weights(), expected["weights_an_epoch_later"], 1e-3)


def write(folder):
    folder.mkdir()
    for case in CASES:
        keras.utils.set_random_seed(0)
        model = untrained(case)
        fit(model, X, Y, epochs=3)
        model.optimizer.learning_rate = model.optimizer.estimates.learning_rate / 2
        fit(model, X, Y)
        model.save(folder / f"{case}.keras")
        model.save_weights(folder / f"{case}.weights.h5")
        estimates = numbers(model)
        fit(model, X, Y)
        later = [weight.tolist() for weight in model.get_weights()]
        record = {"estimates": estimates, "weights_an_epoch_later": later}
        (folder / f"{case}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
