"""The H¹ inner product makes the number of steps independent of the mesh."""

import math

import keras
import numpy as np
import pytest

from examples.function_space import Energy, SobolevPreconditioner, count_steps
from keras_adasgd import AdaSGD
from tests.support import tensorflow_only

pytestmark = tensorflow_only


def test_steps_stay_flat_only_with_the_sobolev_inner_product():
    def steps(points, *, sobolev):
        return count_steps(points, sobolev=sobolev, seeds=1, limit=5000)[0]

    coarse = steps(32, sobolev=True)
    assert coarse < 500
    assert steps(1024, sobolev=True) == pytest.approx(coarse, rel=0.2)
    assert steps(32, sobolev=False) < 5000
    assert steps(1024, sobolev=False) == math.inf


def test_minimizer_solves_the_differential_equation():
    """−((1 + 4x) u′)′ = 1, with u(0) = u(1) = 0."""
    x = np.arange(1, 128) / 128
    np.testing.assert_allclose(
        Energy(127).minimizer, (np.log(1 + 4 * x) / np.log(5) - x) / 4, atol=1e-5
    )


def test_preconditioner_is_saved_with_the_optimizer_and_inverts_the_inner_product():
    config = keras.optimizers.serialize(AdaSGD(preconditioner=SobolevPreconditioner(127)))
    saved = keras.optimizers.deserialize(config).get_config()["preconditioner"]
    preconditioner = keras.saving.deserialize_keras_object(saved)

    sine = np.sin(np.pi * np.arange(1, 128) / 128)  # −u″ + u = (π² + 1) u
    derivative = keras.ops.convert_to_tensor((np.pi**2 + 1) * sine / 128, "float64")
    np.testing.assert_allclose(preconditioner([derivative])[0], sine, rtol=1e-3)
