"""The size that each kind of weight is given."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, backend
from keras_adasgd.core import update
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.sizes import Layout
from tests.support import to_numpy

SMALL_SHARE = Constants().small_share


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def weight(value, name="kernel"):
    return keras.Variable(np.array(value, "float32"), name=name)


@pytest.mark.parametrize(
    ("name", "value", "size"),
    [
        ("kernel", 0.3 * noise(50, 40), 0.3),
        ("kernel", 0.3 * noise(3, 3, 8, 16), 0.3),
        ("kernel", 1e-6 * noise(50, 40), SMALL_SHARE * 0.05),
        ("lora_kernel_b", np.zeros((4, 40)), 0.5),
        ("centres", [300, -5] + 2 * noise(30, 2), 2),
        ("embeddings", 1e-3 * noise(100, 8), 0.05),
        ("bias", 1000 + noise(40), 0.05),
        ("gamma", np.ones(40), 0.05),
        ("amplitude", 90, 9),
        ("pair", [90, 0.02], 0.002),
        ("offset", 0, 0.05),
        ("empty", np.zeros((0, 3)), None),
    ],
)
def test_beside_kernels_of_0_05(name, value, size):
    weights = [weight(value, name), *(weight(0.05 * noise(20, 30)) for _ in range(3))]
    layout = Layout(weights, size_of_zeros=0.1)
    sizes, typical = layout.sizes(
        backend.small(layout.sample(list(map(backend.read, weights)))), SMALL_SHARE
    )
    assert to_numpy(typical) == pytest.approx(0.05, rel=0.2)
    assert to_numpy(sizes)[0] == pytest.approx(size or 0.05, rel=0.3)


def first_steps(weights):
    before = list(map(to_numpy, weights))
    AdaAdam(total_steps=50).apply([noise(*w.shape) for w in weights], weights)
    return [abs(to_numpy(w) - old).mean() for w, old in zip(weights, before, strict=True)]


def test_ten_times_the_kernels_take_a_tenth_of_the_step():
    few, many = (first_steps([weight(noise(9, 9)) for _ in range(n)])[0] for n in (2, 20))
    assert few / many == pytest.approx(10, rel=1e-3)


def test_a_weight_in_other_units_takes_the_same_step_in_those():
    small, large = first_steps([weight(0.02, "k"), weight(90, "a")])
    assert large / small == pytest.approx(90 / 0.02, rel=1e-2)


def test_an_embedding_has_no_slope_and_is_not_taken_for_normalized():
    weights = [weight(noise(50, 40), name) for name in ("embeddings", "kernel")]
    layout = Layout(weights, 0.05)
    sample = backend.small(layout.sample([backend.read(w) for w in weights]))
    ones = backend.small(backend.constant(np.ones(2, "float32"), "float32"))
    seen = update.Observation(sample, sample, ones, radial_slopes=0 * ones)
    assert layout.slope_slots == {1}
    assert to_numpy(update.radial_share(seen, layout)).tolist() == [1, 0]
