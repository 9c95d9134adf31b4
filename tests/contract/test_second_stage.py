"""A trained model gets a new optimizer, a few more steps, or the file of an earlier stage."""

import functools

import keras
import numpy as np
import pytest
from keras import callbacks, layers
from sklearn.datasets import load_digits

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    mean_squared_error,
    network,
    regression,
    values,
)
from tests.support import variable

X, Y = regression(1024)
both = pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])


def wide(seed=0):
    return network(layers.Dense(64, "relu"), layers.Dense(64, "relu"), seed=seed)


@functools.cache
def trained_weights():
    model = compiled(wide(), AdaAdam())
    fit(model, X, Y, epochs=20)
    return model.get_weights()


@pytest.mark.long_run
@pytest.mark.parametrize("arguments", [(), (1e-5,)], ids=["bare", "1e-5"])
@both
def test_a_few_more_steps_harm_a_trained_model_no_more_than_under_adam(kind, arguments):
    def errors(kind):
        model, found = compiled(wide(), kind(*arguments)), []
        model.optimizer.build(model.trainable_variables)
        blank = values(model.optimizer.variables)
        for steps in (1, 2, 5, 10):
            for seed in range(1, 6):
                model.set_weights(trained_weights())
                model.optimizer.set_weights(blank)
                fit(model, *regression(16 * steps, seed))
                found.append(mean_squared_error(model, *regression(4096, 9)))
        return np.reshape(found, (4, -1)).mean(1)

    ratios = errors(kind) / errors(keras.optimizers.Adam)
    assert ratios.max() < 1.01


@pytest.mark.long_run
def test_one_more_step_after_a_long_fit_with_the_same_optimizer_does_little_harm():
    model = compiled(wide(), AdaAdam())
    fit(model, X, Y, epochs=20)
    before = mean_squared_error(model, X, Y)
    fit(model, *regression(16, seed=1))
    assert mean_squared_error(model, X, Y) < 1.05 * before


@pytest.mark.long_run
def test_a_loop_of_fits_of_one_step_ends_below_adam():
    def error(optimizer):
        model = compiled(network(), optimizer)
        for rows in np.arange(300 * 16).reshape(300, 16) % len(X):
            fit(model, X[rows], Y[rows])
        return mean_squared_error(model, X, Y)

    assert error(AdaAdam()) < error(keras.optimizers.Adam())


@pytest.mark.host_logic
@pytest.mark.parametrize(("first", "last"), [(200, 205), (1, 6)])
def test_a_new_optimizer_at_a_late_epoch_has_only_the_remaining_ones(optimizer_class, first, last):
    late, plain = (compiled(network(), optimizer_class()) for _ in range(2))
    fit(late, initial_epoch=first, epochs=last)
    fit(plain, epochs=5)
    assert_identical(late.get_weights(), plain.get_weights())


def plateau():
    return callbacks.ReduceLROnPlateau("loss", factor=1e-5, patience=0, min_delta=1e9)


@pytest.mark.filterwarnings("ignore:Skipping variable loading")
@pytest.mark.parametrize("frozen", [True, False], ids=["frozen", "all layers"])
@pytest.mark.parametrize(
    "first",
    [
        pytest.param("same", marks=pytest.mark.host_logic),
        "plateau",
        pytest.param("AdaSGD", marks=pytest.mark.host_logic),
    ],
)
def test_the_file_of_an_earlier_stage_gives_only_its_weights(
    optimizer_class, first, frozen, tmp_path
):
    source = compiled(
        network(trainable=not frozen), AdaSGD() if first == "AdaSGD" else optimizer_class()
    )
    fit(source, epochs=3, callbacks=[plateau()] * (first == "plateau"))
    source.save_weights(tmp_path / "first.weights.h5")
    loaded, copied = (compiled(network(), optimizer_class(0.002)) for _ in range(2))
    loaded.load_weights(tmp_path / "first.weights.h5")
    copied.set_weights(source.get_weights())
    for model in (loaded, copied):
        fit(model, callbacks=[callbacks.LearningRateScheduler(lambda epoch, rate: rate / 2)])
    assert_identical(*(values(m.variables + m.optimizer.variables) for m in (loaded, copied)))


@pytest.mark.parametrize("written", [None, 0.25])
def test_a_load_that_is_skipped_leaves_no_trace_in_a_loop_of_ones_own(optimizer_class, written):
    slots = {"preconditioner": "rms"} if optimizer_class is AdaSGD else {}
    make = functools.partial(optimizer_class, total_steps=9, **slots)
    source, weights = make(), [variable([1.0]), variable([2.0])]
    source.learning_rate = 1e-18
    source.minimize(lambda: keras.ops.sum(weights[0] ** 2), weights[:1])
    loaded, fresh = make(), make()
    loaded.set_weights(values(source.variables))
    for optimizer in (loaded, fresh) * bool(written):
        optimizer.learning_rate = written
    with pytest.warns(UserWarning, match="other trainable weights"):
        loaded.build(weights)
    fresh.build(weights)
    assert_identical(values(loaded.variables), values(fresh.variables))


@pytest.mark.long_run
@both
def test_unfreezing_on_few_examples_at_the_scripts_low_rate_is_level_with_adam(kind):
    """The backbone has learned the digits upright, and the task has them transposed."""
    x, y = load_digits(return_X_y=True)
    upright, turned = x / 16, x.reshape(-1, 8, 8).transpose(0, 2, 1).reshape(-1, 64) / 16
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    stack = [keras.Input((64,)), layers.Dense(128, "relu"), layers.Dense(128, "relu")]
    backbone = keras.Sequential(stack)
    fit(
        compiled(keras.Sequential([backbone, layers.Dense(10)]), "adam", loss), upright, y, epochs=3
    )
    backbone.trainable, model = False, keras.Sequential([backbone, layers.Dense(10)])
    fit(compiled(model, keras.optimizers.Adam(0.01), loss), turned[:512], y[:512], epochs=10)
    backbone.trainable, start = True, model.get_weights()

    def test_loss(optimizer):
        model.set_weights(start)
        fit(compiled(model, optimizer, loss), turned[:512], y[:512], batch_size=32, epochs=10)
        return model.evaluate(turned[512:], y[512:], verbose=0)

    assert test_loss(kind(1e-5)) < 1.05 * test_loss(keras.optimizers.Adam(1e-5))


@pytest.mark.host_logic
@pytest.mark.parametrize("by_callback", [False, True])
def test_a_range_test_leaves_no_trace_once_the_weights_are_back(optimizer_class, by_callback):
    tested, fresh = (compiled(network(), optimizer_class()) for _ in range(2))
    first = tested.get_weights()
    rising = callbacks.LearningRateScheduler(lambda epoch: 10.0 ** (epoch - 6))
    restore = callbacks.LambdaCallback(on_train_end=lambda logs: tested.set_weights(first))
    fit(tested, epochs=7, callbacks=[rising, *[restore] * by_callback])
    tested.set_weights(first)
    for model in (tested, fresh):
        model.optimizer.learning_rate = 0.003
        fit(model, epochs=3)
    assert_close(tested.get_weights(), fresh.get_weights())


@pytest.mark.host_logic
def test_a_range_test_by_single_batches_does_not_scale_a_later_fit(optimizer_class):
    model = compiled(network(), optimizer_class())
    for rate in (1e-4, 1e-2, 1.0):
        model.optimizer.learning_rate = rate
        model.train_on_batch(X[:16], Y[:16])
    model.optimizer.learning_rate = 0.003
    fit(model)
    assert model.optimizer.estimates.multiplier == 1
