"""A learning rate that is written from outside, or scaled by a callback."""

import numpy as np
import pytest
from keras import callbacks, ops

from keras_adasgd import AdaAdam
from tests.contract.tools import compiled, fit, network, rates_of
from tests.support import compiled_step, to_numpy, variable

pytestmark = pytest.mark.long_run


def test_a_rate_written_once_after_the_first_step_is_kept_to(optimizer_class):
    def write(batch, logs):
        if (optimizer := once.model.optimizer).estimates.steps == 1:
            optimizer.learning_rate.assign(0.002)

    once = callbacks.LambdaCallback(on_train_batch_end=write)
    rates = rates_of(compiled(network(), optimizer_class()), epochs=30, callbacks=[once])
    assert max(rates[1:]) == pytest.approx(0.002)
    assert min(rates[1:60]) > 0.0005


@pytest.mark.parametrize("rate", [0.003, 0.001, 0.1])
def test_a_rate_written_before_the_first_step_is_kept_to(optimizer_class, rate):
    """The last two are the optimizers' own guesses."""
    w, optimizer, rates = variable([30.0, -20.0]), optimizer_class(), []
    optimizer.learning_rate = rate
    step = compiled_step(optimizer, [w], lambda k: ops.sum((w - ops.sin(k)) ** 2) / 100)
    for k in range(150):
        step(np.float32(k))
        rates.append(float(to_numpy(optimizer.learning_rate)))
    assert max(rates) == pytest.approx(rate)
    assert np.median(rates) > rate / 3


class Assign(callbacks.Callback):
    def on_epoch_begin(self, epoch, logs=None):
        self.model.optimizer.learning_rate.assign(1e-3)


SETTERS = {
    "the guess": (lambda: callbacks.LearningRateScheduler(lambda e: 1e-3), [1e-3] * 5),
    "the guess, assigned": (Assign, [1e-3] * 5),
    "halves": (
        lambda: callbacks.LearningRateScheduler(lambda e, rate: 0.02 / 2 ** (e // 2)),
        [0.02, 0.02, 0.01, 0.01, 0.005],
    ),
}


@pytest.mark.parametrize("setter", SETTERS)
def test_a_callback_that_sets_the_rate_every_epoch_gets_that_rate(optimizer_class, setter):
    make, expected = SETTERS[setter]
    plateau = callbacks.ReduceLROnPlateau("loss", patience=99)
    rates = rates_of(compiled(network(), optimizer_class()), epochs=5, callbacks=[make(), plateau])
    assert rates == pytest.approx(np.repeat(expected, 4), rel=1e-5)


def test_a_schedule_that_scales_the_rate_scales_ours_from_the_first_epoch(optimizer_class):
    model = compiled(network(), optimizer_class())
    fit(model, epochs=3, callbacks=[callbacks.LearningRateScheduler(lambda e, rate: 0.9 * rate)])
    assert model.optimizer.estimates.multiplier == pytest.approx(0.9**3, rel=1e-5)


def test_a_schedule_may_set_the_rate_first_and_scale_it_later():
    schedule = callbacks.LearningRateScheduler(lambda e, rate: 1e-4 if e < 2 else rate / 2)
    rates = rates_of(compiled(network(), AdaAdam()), epochs=3, callbacks=[schedule])
    assert rates[:9] == pytest.approx([1e-4] * 8 + [5e-5], rel=1e-5)
    assert max(rates[9:]) < 5.001e-5


def test_a_rate_written_between_two_fits_is_kept_to_without_a_warning(optimizer_class):
    model = compiled(network(), optimizer_class())
    fit(model, epochs=5)
    model.optimizer.learning_rate = 1e-4
    with pytest.raises(ValueError, match="cardinality"):  # A call that fails must not use it up.
        fit(model, np.zeros((8, 4)), np.zeros((9, 1)))
    assert max(rates_of(model, epochs=20)) == pytest.approx(1e-4)


@pytest.mark.parametrize("factor", [0.5, 20])
def test_a_rate_written_in_the_decay_neither_pins_nor_blows_up_the_next_run(factor):
    def write(epoch, logs):
        if epoch == 8:
            late.model.optimizer.learning_rate = factor * logs["learning_rate"]

    late = callbacks.LambdaCallback(on_epoch_end=write)
    model = compiled(network(), AdaAdam())
    start = model.get_weights()
    first = max(rates_of(model, epochs=10, callbacks=[late])[:24])
    model.set_weights(start)
    assert 0.3 * first < max(rates_of(model, epochs=10)[1:]) < 1.5 * first
