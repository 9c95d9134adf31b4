"""The sample of the weights."""

import math

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaAdam, backend
from keras_adasgd.descents.odometer import Odometer, stride
from keras_adasgd.step.record import Store


@pytest.mark.parametrize("shape", [(64, 64), (784, 128), (3, 3, 16, 32), (1000, 17), (100_000, 16)])
def test_the_sample_is_small_and_visits_every_column(shape):
    size = math.prod(shape)
    places = np.arange(0, size, stride(size))
    assert len(places) <= min(size / 16, 4096)
    assert len(set(places % shape[-1])) == shape[-1]


def test_it_takes_under_a_quarter_of_a_copy_of_the_weights():
    weights = [keras.Variable(np.zeros(shape, "float32")) for shape in [(64, 64), (64,), (64, 10)]]
    optimizer = AdaAdam()
    optimizer.build(weights)
    assert sum(v.shape[0] for v in optimizer.variables[-2:]) < (4096 + 64 + 640) / 4


def test_it_estimates_the_full_products_and_the_size_of_the_kernels():
    generator = np.random.default_rng(0)
    kernel, scale = 0.1 * generator.normal(size=(300, 200)), np.ones(200)
    weights = [keras.Variable(value, dtype="float32") for value in (kernel, scale)]
    gradients = [generator.random(w.shape, "float32") for w in weights]
    odometer = Odometer(Store(keras.optimizers.SGD(), weights))
    for moved in (0, 0.5):
        now = [backend.read(w) - moved for w in weights]
        sample = odometer.sample([0, 1], now, list(map(ops.convert_to_tensor, gradients)))
        anew, usable = (backend.constant(flag, "bool") for flag in (not moved, True))
        odometer.advance(sample, anew, backend.constant(0.5, "float32"), usable)
        assert moved or float(sample.size) == pytest.approx(0.1, rel=0.03)
    whole = sum(gradient.sum() for gradient in gradients)
    assert float(sample.pull) == pytest.approx(0.5 * whole, rel=0.03)
    assert float(sample.total) == pytest.approx(1.5 * whole, rel=0.03)
