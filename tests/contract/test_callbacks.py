"""Keras's callbacks, and learning rates written from outside."""

import keras
import numpy as np
import pytest
from keras import callbacks, ops

from keras_adasgd import TrainingWarning
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    network,
    regression,
    rounding,
    stock,
)
from tests.support import to_numpy

X, Y = regression()


def test_early_stopping_restores_the_best_weights(optimizer_class):
    model, seen = compiled(network(), optimizer_class()), []
    spy = callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(spy.model.get_weights()))
    stop = callbacks.EarlyStopping(patience=2, restore_best_weights=True)
    history = fit(model, epochs=50, validation_data=(X, -Y), callbacks=[spy, stop])
    best = int(np.argmin(history["val_loss"]))
    assert len(seen) == best + 3
    assert_identical(model.get_weights(), seen[best])


def test_reduce_on_plateau_lasts_as_a_multiplier(optimizer_class):
    model = compiled(network(), optimizer_class())
    reduce = callbacks.ReduceLROnPlateau("loss", factor=0.5, patience=1, min_delta=1e9)
    fit(model, epochs=4, callbacks=[reduce])
    assert model.optimizer.estimates.multiplier == pytest.approx(0.125, rel=1e-5)
    # The last reduction was of the finished run's tiny step, which must not pin the next run.
    fit(model)
    assert model.optimizer.estimates.multiplier == pytest.approx(0.125, rel=1e-5)


def test_a_scheduled_rate_is_the_one_used_next(optimizer_class):
    runs = []
    for optimizer in (optimizer_class(), stock(optimizer_class)):
        keras.utils.set_random_seed(0)
        # With one tensor, the written rate is that of every weight.
        model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(2, use_bias=False)])
        compiled(model, optimizer)
        schedule = callbacks.LearningRateScheduler(lambda epoch: [0.04, 0.0, 0.02, 0.01][epoch])
        fit(model, epochs=4, batch_size=64, callbacks=[schedule])
        runs.append(model.get_weights())
    assert_close(*runs, rounding(optimizer_class))


def test_a_schedule_that_changes_nothing_changes_nothing(optimizer_class):
    plain, scheduled = (compiled(network(), optimizer_class()) for _ in range(2))
    fit(plain, epochs=3)
    fit(scheduled, epochs=3, callbacks=[callbacks.LearningRateScheduler(lambda _, rate: rate)])
    assert_identical(scheduled.get_weights(), plain.get_weights())


def test_learning_rate_is_the_size_of_the_next_step(optimizer_class):
    w, optimizer = keras.Variable([3.0]), optimizer_class(max_learning_rate=0.05)
    twin, same = keras.Variable([3.0]), stock(optimizer_class)

    def step():
        optimizer.minimize(lambda: ops.sum(ops.square(w)), [w])

    def stock_step(rate):
        same.learning_rate = rate
        same.apply([2 * twin.value], [twin])

    step()  # The initial search, whose size is not known beforehand.
    stock_step(1.0)
    twin.assign(w)
    for number in range(5):
        if number == 2:
            optimizer.learning_rate = 0.002
        stock_step(float(to_numpy(optimizer.learning_rate)))
        step()
        assert to_numpy(w) == pytest.approx(to_numpy(twin), rel=1e-5)


def test_terminate_on_nan_stops_at_the_bad_batch_with_sound_weights(optimizer_class):
    x = X.copy()
    x[20] = np.nan
    model = compiled(network(), optimizer_class())
    with pytest.warns(TrainingWarning, match="1 with NaN"):
        fit(model, x, Y, epochs=3, callbacks=[callbacks.TerminateOnNaN()])
    assert model.optimizer.estimates.steps == 2
    assert all(np.isfinite(weight).all() for weight in model.get_weights())
