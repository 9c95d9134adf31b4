"""The ways of calling `fit` that could starve the step size, or blow it up."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam
from keras_adasgd.fit.epochs import Epochs
from tests.contract.tools import compiled, fit, mean_squared_error, network, rates_of, regression
from tests.support import tensorflow_only

X, Y = regression(256)


def stop_in(epoch):
    def stop(now, logs):
        callback.model.stop_training = now == epoch

    callback = keras.callbacks.LambdaCallback(on_epoch_end=stop)
    return callback


def interrupt_in(epoch):
    def interrupt(now, logs):
        if now == epoch:
            raise KeyboardInterrupt

    return keras.callbacks.LambdaCallback(on_epoch_begin=interrupt)


@pytest.mark.long_run
@pytest.mark.parametrize("end", ["checkpoint", "checkpoint within the epoch", "stop", "interrupt"])
def test_steps_after_a_fit_learn_something_new(optimizer_class, end, tmp_path):
    model, path = compiled(network(), optimizer_class()), tmp_path / "model.keras"
    if end == "interrupt":
        with pytest.raises(KeyboardInterrupt):
            fit(model, X, Y, epochs=10, callbacks=[interrupt_in(9)])
    elif end == "stop":
        fit(model, X, Y, epochs=10, callbacks=[stop_in(7)])
    else:
        every = "epoch" if end == "checkpoint" else 155
        saver = keras.callbacks.ModelCheckpoint(path, save_freq=every)
        fit(model, X, Y, epochs=10, callbacks=[saver])
        model = keras.saving.load_model(path)
    for rows in np.arange(400 * 16).reshape(400, 16) % len(X):
        model.train_on_batch(X[rows], -Y[rows])
    assert not model.optimizer.estimates.local_phase
    assert mean_squared_error(model, X, -Y) < 0.1


@pytest.mark.long_run
def test_a_fit_for_each_epoch_ends_below_adam(optimizer_class):
    errors = []
    for optimizer in (optimizer_class(), keras.optimizers.Adam()):
        model = compiled(network(), optimizer)
        for epoch in range(40):
            fit(model, X, Y, initial_epoch=epoch, epochs=epoch + 1)
        errors.append(mean_squared_error(model, X, Y))
    assert errors[0] < min(errors[1], 0.05)


@pytest.mark.long_run
def test_the_folds_of_a_cross_validation_end_alike(optimizer_class):
    model, errors = compiled(network(), optimizer_class()), []
    first = model.get_weights()
    for _ in range(3):
        model.set_weights(first)
        fit(model, X, Y, epochs=5)
        errors.append(mean_squared_error(model, X, Y))
    assert max(errors) < 1.05 * min(errors)


@pytest.mark.long_run
def test_a_fit_after_an_early_stop_warms_up():
    model = compiled(network(), AdaAdam())
    fit(model, X, Y, epochs=10, callbacks=[stop_in(2)])
    rates = rates_of(model, X, Y, epochs=10)
    assert rates[1] < rates[16] / 4


@tensorflow_only
@pytest.mark.filterwarnings("ignore:Your input ran out")
def test_the_decay_ends_with_a_run_whose_epochs_alternate():
    import tensorflow as tf

    data = tf.data.Dataset.from_tensor_slices((X, Y)).batch(16)
    history = fit(compiled(network(), AdaAdam()), data, epochs=9, steps_per_epoch=15, shuffle=False)
    rates = history["learning_rate"]
    assert rates[-1] < max(rates) / 20
    assert rates[-2] > max(rates) / 5


@pytest.mark.parametrize("cycle", [[7], [39, 1], [39, 39, 22]])
def test_the_length_is_exact_after_one_cycle_of_epochs(cycle):
    counts, epochs = (cycle * 10)[:10], Epochs(0, 10, cycle[0])
    for done, steps in enumerate(counts, 1):
        epochs.add(steps)
        if done >= len(cycle):
            assert epochs.place() == (sum(counts[:done]), sum(counts))
