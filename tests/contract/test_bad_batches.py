"""Bad input costs nothing, and trouble is named once."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaAdam, AdaSGD, TrainingWarning
from tests.contract.tools import (
    assert_identical,
    compiled,
    fit,
    learned,
    mean_squared_error,
    network,
    pinned,
    regression,
    values,
)
from tests.support import BACKEND, compiled_step

X, Y = regression(256)
ONES = np.ones(16, "float32")


def spoiled(array, value):
    array = array[:16].copy()
    array[3] = value
    return array


BAD_BATCHES = {
    "NaN input": (spoiled(X, np.nan), Y[:16], ONES),
    "Inf input": (spoiled(X, np.inf), Y[:16], ONES),
    "NaN target": (X[:16], spoiled(Y, np.nan), ONES),
    "huge input, which BatchNorm hides": (spoiled(X, 1e6), Y[:16], ONES),
    "huge target": (X[:16], spoiled(Y, 1e6), ONES),
    "no weight": (X[:16], Y[:16], 0 * ONES),
}


def ours(caught):
    return [str(warning.message) for warning in caught if warning.category is TrainingWarning]


def normalized():
    keras.utils.set_random_seed(0)
    first = layers.Dense(8, kernel_regularizer="l2")
    return keras.Sequential(
        [keras.Input((4,)), first, layers.BatchNormalization(), layers.Dense(1)]
    )


@pytest.mark.parametrize("loss", ["mse", "mae"])
def test_a_bad_batch_changes_nothing_and_is_reported_once(optimizer_class, loss):
    model = compiled(normalized(), optimizer_class(), loss)
    optimizer = model.optimizer

    def state():
        return [*model.get_weights(), learned(optimizer), *values(optimizer.variables[7:])]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrainingWarning)
        for skipped, (name, batch) in enumerate(BAD_BATCHES.items(), 1):
            for start in (0, 16, 32):
                model.train_on_batch(X[start : start + 16], Y[start : start + 16], ONES)
            before = state()
            model.train_on_batch(*batch)
            assert optimizer.estimates.skipped_steps == skipped, name
            assert_identical(state(), before)
    (message,) = ours(caught)
    assert "1 with NaN or Inf" in message


def test_a_zero_gradient_is_skipped(optimizer_class):
    w, optimizer = keras.Variable([1.0, 2.0]), optimizer_class()
    with pytest.warns(TrainingWarning, match="zero gradient"):
        optimizer.minimize(lambda: 0 * ops.sum(w), [w])
    optimizer.minimize(lambda: ops.sum(ops.square(w)), [w])
    assert optimizer.estimates.skipped_steps == 1
    assert np.sum(values([w])[0] ** 2) < 5


def test_training_goes_on_and_the_logs_leave_the_bad_batch_out(optimizer_class):
    x = X.copy()
    x[0] = x[-1] = np.nan  # The first batch and the last.
    model = compiled(network(), optimizer_class(), metrics=["mae"])
    losses = []

    def measure(batch, logs):
        rows = slice(16 * batch, 16 * (batch + 1))
        losses.append(mean_squared_error(spy.model, x[rows], Y[rows]))

    spy = keras.callbacks.LambdaCallback(on_train_batch_begin=measure)
    with pytest.warns(TrainingWarning, match="2 with NaN"):
        history = fit(model, x, Y, epochs=15, callbacks=[spy])
    assert model.optimizer.estimates.skipped_steps == 30
    good_losses = np.reshape(losses, (15, 16))[:, 1:-1]
    np.testing.assert_allclose(history["loss"], good_losses.mean(axis=1), rtol=1e-3)
    assert history["mae"][-1] < 0.3


@pytest.mark.long_run
def test_an_outlier_in_the_very_first_batch_does_not_leave_tiny_steps(optimizer_class):
    def final_error(first_weight):
        weights = np.ones(256, "float32")
        weights[0] = first_weight
        model = compiled(network(), optimizer_class(total_steps=240))
        fit(model, X, Y, sample_weight=weights)
        fit(model, X, Y, sample_weight=np.ones(256, "float32"), epochs=14)
        return mean_squared_error(model, X, Y)

    assert final_error(1e9) < 2 * final_error(1)


@pytest.mark.long_run
def test_a_rare_class_after_many_batches_of_another_is_skipped_only_once():
    """Their loss falls smoothly to 0, so the rare batch's is enormous beside any jump."""
    w, optimizer = keras.Variable([0.0]), AdaAdam(total_steps=600)
    step = compiled_step(optimizer, [w], lambda y: ops.sum(abs(y) * ops.softplus(-y * w / abs(y))))
    with warnings.catch_warnings(action="ignore", category=TrainingWarning):
        for target in ([-1] * 149 + [1000]) * 4:
            step(np.float32(target))
    assert optimizer.estimates.skipped_steps == 1


def test_data_of_a_new_scale_is_accepted_after_a_few_batches(optimizer_class):
    model = compiled(network(), optimizer_class())
    fit(model, X, Y, sample_weight=np.full(256, 1e-6, "float32"))
    with pytest.warns(TrainingWarning, match="3 far larger"):
        fit(model, X, Y, sample_weight=np.ones(256, "float32"), epochs=15)
    assert mean_squared_error(model, X, Y) < 0.1


def errors_after(optimizer_class, changes, seed=0):
    """Each is what 800 steps end at, if it has changed the targets from step 300 on."""
    x, y = regression(800 * 16)
    model = compiled(network(seed=seed), optimizer_class())
    model.optimizer.build(model.trainable_variables)
    weights, state = model.get_weights(), values(model.optimizer.variables)
    for change in changes:
        targets = y.copy()
        change(targets[300 * 16 :])
        model.set_weights(weights)
        model.optimizer.set_weights(state)
        fit(model, x, targets)
        yield mean_squared_error(model, x[-256:], targets[-256:])


@pytest.mark.long_run
def test_a_burst_of_corrupt_batches_costs_little(optimizer_class):
    """A burst raises AdaAdam's error by 5% on average, and by 50% in an unlucky run."""

    def burst(steps, value):
        return lambda targets: targets[: steps * 16].fill(value)

    bursts = [burst(0, 0), burst(5, -9999), burst(40, -9999)]
    if optimizer_class is AdaSGD:  # The others take these for a rare class, with bounded steps.
        bursts.append(burst(5, -99))
    with pytest.warns(TrainingWarning, match="5 far larger"):
        errors = [list(errors_after(optimizer_class, bursts, seed)) for seed in range(5)]
    clean, *spoiled = np.mean(errors, axis=0)
    assert max(spoiled) < 1.2 * clean


@pytest.mark.long_run
def test_a_lasting_change_of_scale_is_followed_and_reported(optimizer_class):
    x, y = regression(400 * 16)
    weights = np.where(np.arange(len(y)) < 150 * 16, 1e-6, 1).astype("float32")
    y[150 * 16 :] *= -1
    model = compiled(network(), optimizer_class())
    with pytest.warns(TrainingWarning) as caught:
        fit(model, x, y, sample_weight=weights)
    skipped, followed = ours(caught)
    assert "50 far larger" in skipped
    assert "go back to an earlier checkpoint" in followed
    assert mean_squared_error(model, x[-256:], y[-256:]) < 0.2


def test_nothing_but_bad_batches_is_a_stall_and_logs_no_loss(optimizer_class):
    model = compiled(network(), optimizer_class())
    with pytest.warns(TrainingWarning) as caught:
        history = fit(model, X * np.nan, Y, epochs=3)
    assert np.isnan(history["loss"]).all()
    assert ["were all skipped" in message for message in ours(caught)] == [False, True]


def test_a_long_run_of_rejections_is_a_stall():
    model = compiled(network(), pinned(AdaSGD, 1e3))
    with pytest.warns(TrainingWarning, match="raised their batch's loss") as caught:
        fit(model, X, Y, epochs=3)
    assert len(ours(caught)) == 1


def test_a_step_size_at_its_floor_is_a_stall():
    w, optimizer = keras.Variable([1.0]), AdaSGD(min_learning_rate=0.5)
    # 1/L is 0.3 along the gradient, and steps up to twice that still descend.
    step = compiled_step(optimizer, [w], lambda center: ops.sum((w - center) ** 2) / 0.6)
    with pytest.warns(TrainingWarning, match="`min_learning_rate` is too high"):
        for number in range(60):
            step(np.float32(number % 2))
        optimizer.minimize(lambda: ops.sum((w - 0.5) ** 2) / 0.6, [w])


def test_a_wrong_gradient_is_a_stall():
    def uphill(y, y_pred):
        error = (y - y_pred) ** 2
        return 2 * ops.stop_gradient(error) - error

    with pytest.warns(TrainingWarning, match="gradient is not that of the loss"):
        fit(compiled(network(), AdaSGD(), uphill), X, Y, epochs=4)


@pytest.mark.skipif(BACKEND == "jax", reason="JAX has no random numbers with a hidden state")
def test_noise_that_cannot_be_replayed_is_named():
    class Noisy(layers.Layer):
        def call(self, x):
            if BACKEND == "torch":
                return x + ops.convert_to_tensor(np.random.normal(size=8), "float32")
            import tensorflow as tf

            return x + tf.random.normal((8,))

    with pytest.warns(TrainingWarning, match=r"`tf\.random`.*SeedGenerator"):
        fit(compiled(network(Noisy()), AdaSGD()))


def test_a_first_pass_that_rounds_differently_is_not_taken_for_noise():
    """Under TF32, two compilations of one product can differ by this much."""
    w, optimizer, factors = keras.Variable([1.0, 2.0]), AdaSGD(), iter([1 + 1.5e-3])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.minimize(lambda: next(factors, 1.0) * ops.sum(ops.square(w)), [w])
    assert not ours(caught)
    assert np.sum(values([w])[0] ** 2) < 5
