"""A run that goes wrong gets one warning that names the symptom, and a run that recovers none."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaSGD, TrainingWarning
from tests.contract.tools import compiled, fit, network, regression

X, Y = regression(256)


def messages(model, *data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrainingWarning)
        fit(model, *data, **options)
    return [str(warning.message) for warning in caught if warning.category is TrainingWarning]


@pytest.mark.host_logic
@pytest.mark.parametrize(
    ("offsets", "warns"),
    [
        pytest.param([0] * 6, False, id="healthy"),
        pytest.param([0, 40, 90, 30, 5, 0], False, id="rises and falls, like a VQ-VAE's"),
        pytest.param([0, 40, 90, 60, 50, 50], False, id="recovers in part"),
        pytest.param([0, 10, 20, 40, 80, 160], True, id="keeps rising"),
        pytest.param([0, 90, 90, 90, 90, 90], True, id="stays up"),
    ],
)
def test_a_loss_that_rises(optimizer_class, offsets, warns):
    offset = keras.Variable(0.0, trainable=False)
    model = network()
    model.offset = offset
    compiled(model, optimizer_class(), lambda y, y_pred: (y - y_pred) ** 2 + offset)
    shift = keras.callbacks.LambdaCallback(on_epoch_begin=lambda e, _: offset.assign(offsets[e]))
    found = messages(model, epochs=6, callbacks=[shift])
    assert ["far above where it began" in message for message in found] == [True] * warns


@pytest.mark.long_run
def test_outputs_that_have_no_gradient(optimizer_class):
    model = compiled(network(), optimizer_class(), lambda y, y_pred: ops.clip(y_pred, 99, 100))
    (message,) = messages(model, X, Y, epochs=14)
    assert "saturated" in message


@pytest.mark.long_run
def test_a_perfect_fit_has_no_gradient_either_and_gets_no_warning(optimizer_class):
    model = compiled(network(layers.Dense(8)), optimizer_class(), "hinge")
    assert messages(model, np.sign(X[:, :1]) + 0 * X, np.sign(X[:, :1]), epochs=30) == []
    assert model.optimizer.shared.counts.read_on_host().flat_in_a_row > 200


@pytest.mark.long_run
@pytest.mark.parametrize(
    ("bound", "words"), [(3e-7, "is crawling"), (1e-10, "`max_learning_rate`")]
)
def test_a_step_size_that_crawls(bound, words):
    """Below about 1e-7, rounding hides the steps altogether."""
    (message,) = messages(compiled(network(), AdaSGD(max_learning_rate=bound)), X, Y, epochs=14)
    assert words in message
