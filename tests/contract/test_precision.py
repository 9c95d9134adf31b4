"""Other dtypes, and other scales of the loss and the first guess."""

import keras
import numpy as np
import pytest
from keras import ops

from tests.contract.tools import (
    assert_identical,
    compiled,
    fit,
    learned,
    mean_squared_error,
    network,
    regression,
    values,
)
from tests.support import compiled_step, to_numpy

X, Y = regression(256)
IN_FLOAT32 = {}  # Each optimizer's loss, which both policies are compared with.


@pytest.fixture
def policy(request):
    keras.config.set_dtype_policy(request.param)
    yield request.param
    keras.config.set_dtype_policy("float32")


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"], indirect=True)
def test_mixed_precision_trains_as_well_as_float32(optimizer_class, policy):
    """Rounding alone moves one run's last loss by a third, so this compares sums of three."""

    def last_loss(seed):
        model = compiled(network(), optimizer_class())
        assert isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer) == (
            model.dtype_policy.name == "mixed_float16"
        )
        order = np.random.default_rng(seed).permutation(len(X))
        return fit(model, X[order], Y[order], epochs=30)["loss"][-1]

    mixed = sum(map(last_loss, range(3)))
    keras.config.set_dtype_policy("float32")
    if optimizer_class not in IN_FLOAT32:
        IN_FLOAT32[optimizer_class] = sum(map(last_loss, range(3)))
    assert mixed < 1.3 * IN_FLOAT32[optimizer_class]


@pytest.mark.parametrize("policy", ["mixed_float16"], indirect=True)
def test_an_overflow_skips_the_step_and_teaches_nothing(optimizer_class, policy):
    inner = optimizer_class()
    wrapper = keras.optimizers.LossScaleOptimizer(inner, initial_scale=8.0, dynamic_growth_steps=3)
    model = compiled(network(), wrapper)
    fit(model, epochs=1)
    model.train_on_batch(X[:16], Y[:16])
    assert (to_numpy(wrapper.dynamic_scale), to_numpy(wrapper.step_counter)) == (16, 2)

    wrapper.dynamic_scale.assign(2.0**40)
    weights, estimates, slots = model.get_weights(), learned(inner), values(inner.variables[9:])
    model.train_on_batch(X[:16], Y[:16])
    assert_identical(model.get_weights(), weights)
    assert_identical([learned(inner), *values(inner.variables[9:])], [estimates, *slots])
    assert (to_numpy(wrapper.dynamic_scale), to_numpy(wrapper.step_counter)) == (2.0**39, 0)
    assert to_numpy(inner.iterations) == 5


@pytest.mark.usefixtures("float64")
def test_float64_goes_far_below_the_rounding_of_float32(optimizer_class):
    w = keras.Variable(np.zeros(3), dtype="float64")
    target = ops.convert_to_tensor(np.array([1 / 3, 1 / 7, -1 / 9]), "float64")
    optimizer = optimizer_class(total_steps=600)
    step = compiled_step(
        optimizer, [w], lambda: sum((w.value[i] - target[i]) ** 2 for i in range(3))
    )
    for _ in range(600):
        step()
    assert 0 <= np.abs(to_numpy(w) - to_numpy(target)).max() < 1e-9
    reals = {v.dtype for v in optimizer.variables[2:] if keras.backend.is_float_dtype(v.dtype)}
    assert reals == {"float64"}


def test_a_float64_model_fits(optimizer_class, float64):
    model = compiled(network(dtype="float64"), optimizer_class())
    fit(model, X.astype("float64"), Y.astype("float64"), epochs=15)
    assert mean_squared_error(model, X, Y) < 0.1


@pytest.mark.long_run
def test_the_scale_and_offset_of_the_loss_and_the_first_guess_do_not_matter(optimizer_class):
    model, optimizer = network(), optimizer_class(total_steps=240)
    start = model.get_weights()

    def loss(x, y, scale, offset):
        return scale * ops.mean((model(x) - y) ** 2) + offset

    step = compiled_step(optimizer, model.trainable_variables, loss)

    def final_error(scale=1.0, offset=0.0, **guess):
        fresh = optimizer_class(total_steps=240, **guess)
        fresh.build(model.trainable_variables)
        optimizer.set_weights(values(fresh.variables))
        model.set_weights(start)
        for number in range(240):
            rows = slice(number % 16, None, 16)
            step(X[rows], Y[rows], np.float32(scale), np.float32(offset))
        assert optimizer.estimates.skipped_steps == 0
        return mean_squared_error(model, X, Y)

    plain = final_error()
    assert plain < 0.1
    changes = [{"scale": 1e-6}, {"scale": 1e6}, {"offset": 100.0}, {"offset": -100.0}]
    changes += [{"offset": -0.5}]
    if optimizer_class.__name__ == "AdaSGD":  # For the others, a rate is a limit.
        changes += [{"learning_rate": 1e-9}, {"learning_rate": 1e4}]
    for change in changes:
        assert final_error(**change) == pytest.approx(plain, rel=0.25), change
