"""Outputs that are wrong and saturated have no gradient. Smaller weights bring it back."""

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaAdam
from tests.support import compiled_step

pytestmark = pytest.mark.filterwarnings("ignore::keras_adasgd.TrainingWarning")


def stepper(loss):
    w = keras.Variable([[1.0], [-1.0]])
    step = compiled_step(AdaAdam(), [w], lambda *batch: loss(w, *batch))

    def run(steps, *batch):
        for _ in range(steps):
            step(*map(np.float32, batch))
        return w.numpy()

    return w, run


def test_a_clipped_output_finds_its_way_back():
    def cross_entropy(w, sign):
        return -ops.log(ops.clip(ops.sigmoid(sign * ops.sum(w)), 1e-7, 1))

    w, run = stepper(cross_entropy)
    run(2, 1)
    run(2, -1)
    run(100, 1)
    w.assign([[15.0], [15.0]])
    assert run(30, -1).sum() < 10


def test_a_plateau_that_has_another_cause_shrinks_the_weights_once():
    _, run = stepper(lambda w, high: ops.where(high > 0, 1000.0, 100 + ops.sum((w - 1) ** 2)))
    before = run(110, 0)
    assert run(100, 1)[0] == pytest.approx(before[0] / 4, rel=0.2)
