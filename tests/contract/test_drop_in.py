"""Scripts that were written for `Adam`: own steps, accumulation, wrappers and odd gradients."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaAdam, backend
from tests.contract.tools import (
    assert_close,
    compiled,
    fit,
    mean_squared_error,
    network,
    regression,
)
from tests.support import BACKEND, to_numpy

X, Y = regression(256)
not_on_jax = pytest.mark.skipif(BACKEND == "jax", reason="JAX's train_step passes its state")


def gradients_of(loss, variables):
    return backend.differentiate(lambda _: (loss(), None), variables)[1]


@not_on_jax
def test_a_train_step_with_apply_gets_the_runs_length_and_the_log():
    class Own(keras.Sequential):
        def train_step(self, data):
            x, y = data[:2]
            weights = self.trainable_weights
            gradients = gradients_of(lambda: ops.mean((self(x) - y) ** 2), weights)
            self.optimizer.apply_gradients(zip(gradients, weights, strict=True))
            return {}

    model = compiled(Own([keras.Input((4,)), *network().layers]), AdaAdam())
    rates = fit(model, X, Y, epochs=15)["learning_rate"]
    assert rates[-1] < max(rates) / 20
    assert mean_squared_error(model, X, Y) < 0.05


@pytest.mark.long_run
def test_accumulated_batches_end_like_one_large_batch():
    x, y = regression(512)
    y = y + np.random.default_rng(1).normal(size=y.shape).astype("float32") / 2
    whole, pieces = (
        compiled(network(), AdaAdam(gradient_accumulation_steps=group)) for group in (None, 4)
    )
    fit(whole, x, y, batch_size=64, epochs=15)
    rates = fit(pieces, x, y, batch_size=16, epochs=15)["learning_rate"]
    assert mean_squared_error(pieces, x, y) == pytest.approx(
        mean_squared_error(whole, x, y), rel=0.03
    )
    assert to_numpy(pieces.optimizer.iterations) == 120
    assert rates[-1] < rates[8] / 10


def test_total_steps_counts_updates():
    model = compiled(network(), AdaAdam(total_steps=5, gradient_accumulation_steps=2))
    phases = []
    for _ in range(10):
        model.train_on_batch(X[:16], Y[:16])
        phases.append(model.optimizer.estimates.local_phase)
    assert phases == [False] * 7 + [True] * 3  # The fourth update is the first of the decay.


@pytest.mark.skipif(not hasattr(keras.optimizers, "MultiOptimizer"), reason="needs a later Keras")
@pytest.mark.parametrize("by", ["map", "function"])
def test_each_group_of_a_multi_optimizer_finds_its_own_step_size(by):
    model = network(
        layers.Dense(8, "tanh", name="stock"), name="small", kernel_initializer="uniform"
    )
    small, rest, adam = AdaAdam(), AdaAdam(), keras.optimizers.Adam()
    groups = keras.optimizers.OptimizerMap(rest, {".*small.*": small, ".*stock.*": adam})
    compiled(model, keras.optimizers.MultiOptimizer(groups if by == "map" else lambda v: groups(v)))
    fit(model, X, Y, epochs=20)
    assert mean_squared_error(model, X, Y) < 0.1
    assert small.estimates.learning_rate < rest.estimates.learning_rate / 1.5
    assert small.estimates.local_phase
    assert rest.estimates.local_phase


def test_a_loss_scale_optimizer_in_a_loop_of_ones_own():
    def path(scaled):
        w, inner = keras.Variable([1.0, -2.0]), AdaAdam(total_steps=8)
        optimizer = keras.optimizers.LossScaleOptimizer(inner, 64.0) if scaled else inner
        optimizer.build([w])
        for step in range(9):
            if step == 4 and not scaled:
                continue
            gradient = optimizer.scale_loss(w.value * (np.inf if step == 4 else 1))
            if BACKEND == "jax":
                state = [variable.value for variable in optimizer.variables]
                new = optimizer.stateless_apply(state, [gradient], [w.value])
                for variable, value in zip([w, *optimizer.variables], new[0] + new[1], strict=True):
                    variable.assign(value)
            else:
                optimizer.apply([gradient], [w])
        return to_numpy(w)

    assert_close([path(scaled=True)], [path(scaled=False)])


def test_minimize_and_estimates_reach_through_the_loss_scale(optimizer_class):
    def path(optimizer):
        model = network()
        x, y = map(ops.convert_to_tensor, (X, Y))
        for _ in range(3):
            optimizer.minimize(lambda: ops.mean((model(x) - y) ** 2), model.trainable_weights)
        return [*model.get_weights(), optimizer.estimates.learning_rate]

    wrapper = keras.optimizers.LossScaleOptimizer(optimizer_class(), 64.0, dynamic_growth_steps=2)
    assert_close(path(wrapper), path(optimizer_class()))
    assert to_numpy(wrapper.dynamic_scale) == 128
    assert not hasattr(keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD()), "minimize")


def test_minimize_returns_what_was_computed_beside_the_loss(optimizer_class):
    w, optimizer = keras.Variable([3.0]), optimizer_class()
    loss, aux = optimizer.minimize(lambda: (ops.sum(w * w), {"twice": 2 * w}), [w], has_aux=True)
    assert (to_numpy(loss), to_numpy(aux["twice"])) == (9, 6)
    assert to_numpy(w) < 3
    with pytest.raises(ValueError, match="has_aux=True"):
        optimizer.minimize(lambda: (ops.sum(w), w), [w])
    with pytest.raises(ValueError, match="has_aux=True"):
        optimizer.minimize(lambda: ops.sum(w), [w], has_aux=True)


class Noisy(layers.Layer):
    def call(self, x):
        if BACKEND == "torch":
            return x + ops.convert_to_tensor(np.random.normal(0, 0.1, size=8), "float32")
        import tensorflow as tf

        return x + tf.random.normal((8,), 0, 0.1)


def overstated(y, y_pred):
    """Its gradient is ten times the loss's."""
    error = (y - y_pred) ** 2
    return 10 * error - ops.stop_gradient(9 * error)


@pytest.mark.parametrize("cause", [pytest.param("noise", marks=not_on_jax), "gradient"])
def test_noise_and_gradients_that_are_not_the_losss_are_ordinary(cause):
    is_noise = cause == "noise"
    model = compiled(network(*[Noisy()] * is_noise), AdaAdam(), "mse" if is_noise else overstated)
    assert fit(model, X, Y, epochs=15)["loss"][-1] < 0.2
    assert model.optimizer.estimates.skipped_steps == 0
