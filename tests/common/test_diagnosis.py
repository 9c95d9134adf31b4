"""A run that goes wrong gets one warning that names the symptom."""

import warnings

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaAdam, TrainingWarning
from keras_adasgd.common.optimizer import status_of
from tests.support import compiled_step


def messages(optimizer, loss, steps):
    """Of a run on `loss(w, k)` at the steps k."""
    w = keras.Variable([1.0, -1.0])
    step = compiled_step(optimizer, [w], lambda k: loss(w, k))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrainingWarning)
        for k in range(steps):
            step(np.float32(k))
        status_of(optimizer).report()
        status_of(optimizer).report()
    return [str(warning.message) for warning in caught if warning.category is TrainingWarning]


def noisy_bowl(w, k):
    return ops.sum((w - ops.sin(k * k) / 4) ** 2)


@pytest.mark.long_run
def test_a_healthy_run_gets_none(optimizer_class):
    assert messages(optimizer_class(), noisy_bowl, 500) == []


@pytest.mark.long_run
def test_a_loss_that_keeps_rising():
    (message,) = messages(AdaAdam(), lambda w, k: noisy_bowl(w, k) + (k / 100) ** 3, 600)
    assert "stay far above where it began" in message


def test_outputs_that_saturate():
    def loss(w, k):
        return ops.where(k < 10, noisy_bowl(w, k), 16.0)

    (message,) = messages(AdaAdam(), loss, 40)
    assert "saturated" in message


@pytest.mark.long_run
def test_a_step_size_that_crawls(optimizer_class):
    def loss(w, k):
        return ops.sum((w - 5 + ops.sin(k * k) / 100) ** 2)

    (message,) = messages(optimizer_class(max_learning_rate=1e-6), loss, 300)
    assert "is crawling" in message
