"""Keras's callbacks."""

import numpy as np
import pytest
from keras import callbacks

from keras_adasgd import TrainingWarning
from tests.contract.tools import (
    assert_identical,
    compiled,
    fit,
    network,
    regression,
)

X, Y = regression()


def test_early_stopping_restores_the_best_weights(optimizer_class):
    model, seen = compiled(network(), optimizer_class()), []
    spy = callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(spy.model.get_weights()))
    stop = callbacks.EarlyStopping(patience=2, restore_best_weights=True)
    history = fit(model, epochs=50, validation_data=(X, -Y), callbacks=[spy, stop])
    best = int(np.argmin(history["val_loss"]))
    assert len(seen) == best + 3
    assert_identical(model.get_weights(), seen[best])


def test_a_schedule_that_changes_nothing_changes_nothing(optimizer_class):
    plain, scheduled = (compiled(network(), optimizer_class()) for _ in range(2))
    fit(plain, epochs=3)
    fit(scheduled, epochs=3, callbacks=[callbacks.LearningRateScheduler(lambda _, rate: rate)])
    assert_identical(scheduled.get_weights(), plain.get_weights())


def test_terminate_on_nan_stops_at_the_bad_batch_with_sound_weights(optimizer_class):
    x = X.copy()
    x[20] = np.nan
    model = compiled(network(), optimizer_class())
    with pytest.warns(TrainingWarning, match="1 with NaN"):
        fit(model, x, Y, epochs=3, callbacks=[callbacks.TerminateOnNaN()])
    assert model.optimizer.estimates.steps == 2
    assert all(np.isfinite(weight).all() for weight in model.get_weights())
