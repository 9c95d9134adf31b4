"""NaN and Inf cost nothing, and trouble is named once."""

import warnings

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaSGD, TrainingWarning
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
def test_a_bad_batch_changes_no_weight_and_no_estimate_and_is_reported_once(optimizer_class, loss):
    model = compiled(normalized(), optimizer_class(), loss)
    optimizer = model.optimizer

    def state():
        return [*values(model.trainable_weights + optimizer.variables[7:]), learned(optimizer)]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrainingWarning)
        for skipped, (name, batch) in enumerate(BAD_BATCHES.items(), 1):
            if (name, loss) == ("NaN target", "mae") and optimizer_class is not AdaSGD:
                continue  # Its gradient may be finite, and only AdaSGD sees the loss.
            for start in (0, 16, 32):
                model.train_on_batch(X[start : start + 16], Y[start : start + 16], ONES)
            before = state()
            model.train_on_batch(*batch)
            assert optimizer.estimates.skipped_steps == skipped, name
            assert_identical(state(), before)
            assert all(np.isfinite(value).all() for value in model.get_weights()), name
        fit(model, X, Y, sample_weight=np.ones(256, "float32"))
    (message,) = ours(caught)
    assert "with NaN or Inf" in message


@pytest.mark.parametrize("built", [True, False])
@pytest.mark.parametrize("eagerly", [True, False])
def test_a_first_batch_of_nan_leaves_statistics_states_and_metrics_finite(
    optimizer_class, built, eagerly
):
    stack = [layers.Dense(4), layers.BatchNormalization(), layers.Dense(1)]
    if built and BACKEND != "jax":  # There Keras does not carry a recurrent state on.
        stack[2:2] = [layers.Reshape((4, 1)), layers.SimpleRNN(2, stateful=True)]
    model = keras.Sequential([keras.Input(batch_shape=(16, 4))] * built + stack)
    compiled(model, optimizer_class(), metrics=["mae"], run_eagerly=eagerly)
    x = X[:64].copy()
    x[0] = x[40] = np.nan
    with pytest.warns(TrainingWarning, match="2 with NaN"):
        history = fit(model, x, Y[:64])
    assert all(
        np.isfinite(v).all() for v in [*model.get_weights(), history["loss"], history["mae"]]
    )
    assert model.optimizer.estimates.skipped_steps == 2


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
