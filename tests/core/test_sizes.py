"""The size that each kind of weight is given."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, backend
from keras_adasgd.core import gains, sample, sizes
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.layout import Layout
from tests.support import to_numpy


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def weight(value, name="kernel"):
    return keras.Variable(np.array(value, "float32"), name=name)


def size_beside_kernels_of_0_05(tensor, gradient_norm):
    """The gradients of those kernels have a norm of 1."""
    weights = [tensor, *(weight(0.05 * noise(400, 30)) for _ in range(3))]
    layout = Layout(weights, size_of_zeros=0.1)
    entries = sample.observe({}, list(map(backend.read, weights)), layout).weights
    squared_norms = backend.constant(np.array([gradient_norm**2, 1, 1, 1], "float32"), "float32")
    each, typical = sizes.measured(entries, backend.maybe_numpy(squared_norms), layout, Constants())
    assert to_numpy(typical) == pytest.approx(0.05, rel=0.2)
    return to_numpy(each)[0]


@pytest.mark.parametrize(
    ("name", "value", "size"),
    [
        ("kernel", 0.3 * noise(50, 40), 0.3),
        ("kernel", 0.3 * noise(3, 3, 8, 16), 0.3),
        ("lora_kernel_b", np.zeros((4, 40)), 0.5),
        ("class_token", np.zeros((1, 1, 400)), 0.05),
        ("centres", [300, -5] + 2 * noise(30, 2), 2),
        ("embeddings", 1e-3 * noise(1000, 8), 0.05),
        ("bias", 1000 + noise(40), 1),
        ("gamma", np.ones(40), 0.1),
        ("amplitude", 90, 9),
        ("offset", 0, 0.05),
        ("empty", np.zeros((0, 3)), 0.05),
    ],
)
def test_what_the_entries_show(name, value, size):
    assert size_beside_kernels_of_0_05(weight(value, name), 0.01) == pytest.approx(size, rel=0.3)


@pytest.mark.parametrize("gradient_norm", [1e-3, 1, 1e3])
@pytest.mark.parametrize("value", [np.zeros(40), np.ones(40), np.full(40, 1e-6), 5 * noise(40)])
def test_a_vectors_size_does_not_depend_on_its_name(value, gradient_norm):
    names = "bias", "gamma", "scale", "variable_3"
    assert len({size_beside_kernels_of_0_05(weight(value, n), gradient_norm) for n in names}) == 1


def test_a_large_vector_is_held_to_what_its_gradient_allows_but_no_lower_than_a_kernel():
    found = [size_beside_kernels_of_0_05(weight(5 * noise(40)), norm) for norm in (0.3, 300)]
    assert found == pytest.approx([1, 0.05], rel=0.3)


@pytest.mark.parametrize(
    ("value", "gradient_norm", "size"),
    [
        pytest.param(0.02 * noise(100, 8), 1, 0.1, id="a small initializer"),
        pytest.param(0.02 * noise(8, 100), 1, 0.1, id="the same in PyTorch's layout"),
        pytest.param(0.001 * noise(100, 8), 12, 0.006, id="inside a sine network"),
        pytest.param(0.01 * noise(100, 8), 5, 0.06, id="a factor follows it"),
        pytest.param(0.01 * noise(100, 8), 50, 0.06, id="it has the largest effect"),
        pytest.param(1e-6 * noise(100, 8), 1, 0.05, id="nearly zero"),
        pytest.param(1e-6 * noise(100, 8), 0.1, 0.1, id="nearly zero, with a weak gradient"),
        pytest.param(1e-6 * noise(100, 8), 1e6, 6e-6, id="nearly zero before a normalization"),
        pytest.param(np.full(40, 1e-6), 1, 0.05, id="a layer scale"),
        pytest.param(np.full(40, 1e-6), 1e-9, 0.05, id="the same behind another"),
        pytest.param([90, 0.02], 150, 0.002, id="a small unit"),
    ],
)
def test_a_small_start_is_a_unit_only_if_the_gradient_is_large(value, gradient_norm, size):
    found = size_beside_kernels_of_0_05(weight(value, "unnamed"), gradient_norm)
    assert found == pytest.approx(size, rel=0.3)


def first_steps(weights):
    """Each gradient is in its weight's units."""
    before = list(map(to_numpy, weights))
    gradients = [noise(*w.shape) / abs(w).mean() for w in before]
    AdaAdam(total_steps=50).apply(gradients, weights)
    return [abs(to_numpy(w) - old).mean() for w, old in zip(weights, before, strict=True)]


def test_ten_times_the_kernels_take_a_tenth_of_the_step():
    few, many = (first_steps([weight(noise(9, 9)) for _ in range(n)])[0] for n in (2, 20))
    assert few / many == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    ("vectors", "shorter"),
    [
        pytest.param([np.zeros(9), np.ones(9)], 2, id="untrained"),
        pytest.param([noise(9), 1 + noise(9)], 4, id="trained"),
        pytest.param([noise(9), np.zeros(9)], 8**0.5, id="half of it trained"),
    ],
)
def test_the_depth_of_an_untrained_model_counts_as_its_root(vectors, shorter):
    def first_step(kernels):
        weights = [weight(value) for value in [noise(9, 9)] * kernels + vectors]
        AdaAdam(total_steps=50).apply([noise(*w.shape) for w in weights], weights)
        return abs(to_numpy(weights[0]) - noise(9, 9)).mean()

    assert first_step(4) / first_step(16) == pytest.approx(shorter, rel=1e-2)


def test_a_weight_in_other_units_takes_the_same_step_in_those_but_for_a_bounded_raise():
    small, large = first_steps([weight(0.02, "k"), weight(90, "a")])
    assert large / small == pytest.approx(90 / 0.02 / Constants().most_gain, rel=1e-2)


def test_an_embedding_has_no_slope_and_is_not_taken_for_normalized():
    weights = [weight(noise(50, 40), name) for name in ("embeddings", "kernel")]
    layout = Layout(weights, 0.05)
    entries = sample.observe({}, [backend.read(w) for w in weights], layout).weights
    ones = backend.maybe_numpy(backend.constant(np.ones(2, "float32"), "float32"))
    seen = sample.Observation(entries, entries, ones, radial_slopes=0 * ones)
    values = [backend.read(w) for w in weights]
    slopes = to_numpy(sample.observe(dict(enumerate(values)), values, layout).radial_slopes)
    assert list(slopes > 0) == [False, True]
    assert to_numpy(gains.radial_share(seen, layout)).tolist() == [1, 0]
