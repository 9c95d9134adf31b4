"""What is AdaSGD's alone: hand-computed steps, weight decay as a penalty, and preconditioners."""

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaSGD, TrainingWarning
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    learned,
    mean_squared_error,
    network,
    regression,
    values,
)
from tests.support import to_numpy


def test_two_steps_by_hand():
    w, optimizer = keras.Variable([1.0]), AdaSGD(1.0, local_phase_start=0)

    # f = 3w²/2. The search halves 1 until α ≤ 1/3.
    assert float(optimizer.minimize(lambda: ops.sum(1.5 * w * w), [w])) == 1.5
    assert to_numpy(w) == 0.25
    assert optimizer.estimates[:5] == (0.25, 1, 4, 0, 9)

    # f = w² + 1/4, with f′ = 1/2. The first batch's loss here was 3/32.
    assert float(optimizer.minimize(lambda: ops.sum(w * w) + 0.25, [w])) == 0.3125
    new = 2**-0.8
    curvature, norm = (1 - new) * 4 + new * 2, (1 - new) * 9 + new / 4
    variance = new * (0.3125 - 3 / 32) / 0.25
    step_size = (1 - new) * 0.25 + new * (1 - variance / norm) / curvature
    assert to_numpy(w) == 0.125
    assert optimizer.estimates[:5] == pytest.approx((step_size, 1, curvature, variance, norm))


class AtLeast(keras.constraints.Constraint):
    def __call__(self, w):
        return ops.maximum(w, 0.9)


@pytest.mark.parametrize(
    ("options", "constraint"),
    [({"clipvalue": 0.5}, None), ({}, AtLeast())],
    ids=["clipped", "constrained"],
)
def test_curvature_is_measured_along_the_real_displacement(options, constraint):
    w = keras.Variable([1.0, 5.0])
    w.constraint = constraint
    optimizer = AdaSGD(0.125, max_learning_rate=0.125, **options)
    for _ in range(2):
        optimizer.minimize(lambda: ops.sum(1.5 * w * w), [w])
    new = 2**-0.8
    assert optimizer.estimates.curvature == pytest.approx((1 - new) * 8 + new * 3, rel=1e-3)


def test_weights_outside_their_constraint_are_brought_in_even_if_that_raises_the_loss():
    w = keras.Variable([-1.0, 3.0])
    w.constraint, optimizer = keras.constraints.NonNeg(), AdaSGD()
    for _ in range(12):
        optimizer.minimize(lambda: 50 * (w[0] + 1) ** 2 + (w[1] - 2) ** 2, [w])
    assert to_numpy(w) == pytest.approx([0, 2], abs=0.01)


def test_weight_decay_is_the_penalty_in_the_objective():
    def linear(**options):
        keras.utils.set_random_seed(0)
        return keras.Sequential([keras.Input((4,)), keras.layers.Dense(1, **options)])

    penalty = keras.regularizers.L2(0.15)
    decayed = compiled(linear(), AdaSGD(weight_decay=0.3))
    penalized = compiled(linear(kernel_regularizer=penalty, bias_regularizer=penalty), AdaSGD())
    for model in (decayed, penalized):
        fit(model, epochs=3)
    assert_close(decayed.get_weights(), penalized.get_weights())
    assert_close([learned(decayed.optimizer)], [learned(penalized.optimizer)], 1e-3)


def test_rms_divides_by_the_root_of_the_mean_square():
    w = keras.Variable([1.0, 1.0])
    optimizer = AdaSGD(min_learning_rate=0.1, max_learning_rate=0.1, preconditioner="rms")
    scales = ops.convert_to_tensor([1.0, 10.0])
    for _ in range(2):
        optimizer.minimize(lambda: ops.sum(scales * w * w), [w])
    expected = 0.9 - 0.1 * 0.9 / np.sqrt((1 + 0.9**2) / 2)
    assert to_numpy(w) == pytest.approx([expected, expected], rel=1e-3)


@pytest.mark.long_run
def test_rms_copes_with_columns_of_different_scales():
    x, y = regression(256)
    x = x * np.float32([1, 1, 100, 1])
    errors = {}
    for preconditioner in (None, "rms"):
        keras.utils.set_random_seed(0)
        layer = keras.layers.Dense(1, kernel_initializer="zeros")
        model = keras.Sequential([keras.Input((4,)), layer])
        fit(compiled(model, AdaSGD(preconditioner=preconditioner)), x, y, epochs=20)
        errors[preconditioner] = mean_squared_error(model, x, y)
    assert errors["rms"] < errors[None] / 4


@keras.saving.register_keras_serializable(package="tests")
class Scale:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, derivatives):
        return [self.factor**place * d for place, d in enumerate(derivatives)]

    def get_config(self):
        return {"factor": self.factor}

    @classmethod
    def from_config(cls, config):
        return cls(**config)


@pytest.mark.parametrize("preconditioner", ["rms", Scale(2.0)], ids=["rms", "object"])
def test_a_preconditioned_run_saves_and_loads(preconditioner, tmp_path):
    model = compiled(network(), AdaSGD(preconditioner=preconditioner, total_steps=8))
    fit(model)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    fit(model)
    fit(loaded)
    assert_identical(loaded.get_weights(), model.get_weights())
    assert_identical(values(loaded.optimizer.variables), values(model.optimizer.variables))


@pytest.mark.parametrize(
    ("preconditioner", "message"),
    [
        ("adam", 'must be None, "rms", or a callable'),
        (Scale, 'must be None, "rms", or a callable'),
        (lambda derivatives: [-d for d in derivatives], "not positive definite"),
        (lambda derivatives: derivatives[0], "must return a list"),
        (lambda derivatives: [derivatives[0][:1]], r"shapes it was given, \[\(2,\)\]"),
    ],
)
def test_a_wrong_preconditioner_is_refused(preconditioner, message):
    w = keras.Variable([1.0, 2.0])
    with pytest.raises(ValueError, match=message):
        AdaSGD(preconditioner=preconditioner).minimize(lambda: ops.sum(w * w), [w])
    assert to_numpy(w).tolist() == [1, 2]


def test_a_direction_of_negative_norm_that_shows_only_in_training_is_skipped():
    signs = ops.convert_to_tensor([1.0] * 99 + [-1.0])
    w = keras.Variable(np.ones(100, "float32"))
    with pytest.warns(TrainingWarning, match="not positive definite"):
        AdaSGD(preconditioner=lambda ds: [signs * ds[0]]).minimize(lambda: w[99] ** 2, [w])
    assert (to_numpy(w) == 1).all()


def test_a_preconditioner_that_cannot_be_saved_says_how_to_mend_that():
    with pytest.raises(ValueError, match="register_keras_serializable"):
        AdaSGD(preconditioner=lambda derivatives: derivatives).get_config()
