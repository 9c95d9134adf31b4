"""AdaSGD's departures from the paper act on runs that go wrong, and on no others."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from sklearn.datasets import load_digits

from keras_adasgd import AdaSGD
from tests.contract.tools import assert_identical, compiled, fit
from tests.support import compiled_step, to_numpy

pytestmark = pytest.mark.long_run


def accuracy_on_digits(batch_size, random_labels, **options):
    x, y = load_digits(return_X_y=True)
    x, noisy, generator = (x / 16).astype("float32"), y.copy(), np.random.default_rng(0)
    spoiled = generator.random(len(y)) < random_labels
    noisy[spoiled] = generator.integers(10, size=spoiled.sum())
    keras.utils.set_random_seed(0)
    stack = [keras.Input((64,)), layers.Dense(64, "relu"), layers.Dense(10, "softmax")]
    model = compiled(keras.Sequential(stack), AdaSGD(**options), "sparse_categorical_crossentropy")
    fit(model, x[::2], noisy[::2], batch_size=batch_size, epochs=2)
    return np.mean(to_numpy(model(x[1::2])).argmax(axis=1) == y[1::2])


@pytest.mark.parametrize(("batch_size", "random_labels"), [(1, 0.0), (2, 0.2)])
def test_tiny_batches_do_not_kill_the_units(batch_size, random_labels):
    assert accuracy_on_digits(batch_size, random_labels) > 0.85


@pytest.mark.filterwarnings("ignore::keras_adasgd.TrainingWarning")
def test_they_do_under_the_papers_rule_alone():
    assert accuracy_on_digits(2, 0.2, safeguards=False) < 0.5


@pytest.mark.filterwarnings("ignore::keras_adasgd.TrainingWarning")
@pytest.mark.parametrize("safeguards", [True, False])
def test_rare_large_targets_kill_the_units_only_under_the_papers_rule_alone(safeguards):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(40_000, 4)).astype("float32")
    x[:, 0] = risky = generator.random(len(x)) < 0.1
    y = (3000 * risky * (generator.random(len(x)) < 0.01)).astype("float32")
    keras.utils.set_random_seed(0)
    stack = [keras.Input((4,)), layers.Dense(64, "relu"), layers.Dense(64, "relu"), layers.Dense(1)]
    model = compiled(keras.Sequential(stack), AdaSGD(safeguards=safeguards))
    fit(model, x, y, batch_size=32, epochs=3)
    predictions = to_numpy(model(x))
    found = (predictions[risky].mean() - predictions[~risky].mean()) / y[risky].mean()
    assert (0.2 < found < 5) == safeguards  # It swings with each rare batch. Dead units give 0.


def coarse(x):
    """Rounded to 10 bits of mantissa, as TF32 rounds the factors of a matrix product."""
    unit = 2 ** (ops.floor(ops.log2(ops.abs(x) + 1e-20)) - 10)
    return x + ops.stop_gradient(ops.round(x / unit) * unit - x)


def fitted_coarsely(optimizer, steps, batch_size, rounding=coarse, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (256, 2)).astype("float32")
    y = np.sin(3 * x[:, :1]) * np.cos(2 * x[:, 1:])
    shapes = [(2, 32), (32, 32), (32, 1)]
    kernels = [
        keras.Variable(generator.normal(size=s) / s[0] ** 0.5, dtype="float32") for s in shapes
    ]
    biases = [keras.Variable(np.zeros(s[1], "float32")) for s in shapes]

    def loss(x, y):
        for kernel, bias in zip(kernels, biases, strict=True):
            output = ops.matmul(rounding(x), rounding(kernel.value)) + bias
            x = ops.tanh(output)
        return ops.mean((output - y) ** 2)

    step = compiled_step(optimizer, kernels + biases, loss)
    for _ in range(steps):
        rows = np.sort(generator.permutation(256)[:batch_size])
        step(x[rows], y[rows])
    return float(to_numpy(loss(*map(ops.convert_to_tensor, (x, y)))))


def test_coarse_rounding_does_not_freeze_a_full_batch():
    """One ratio is 1.1 to 1.6, as the processor rounds. Without safeguards it is 1.6 to 1.9."""
    ratios = []
    for seed in range(5):
        optimizer = AdaSGD()
        exact = fitted_coarsely(AdaSGD(), 2000, 256, rounding=lambda x: x, seed=seed)
        ratios.append(fitted_coarsely(optimizer, 2000, 256, seed=seed) / exact)
        assert optimizer.estimates.rejected_steps < 300
    assert np.mean(ratios) < 1.5


def test_coarse_rounding_does_not_trap_a_tiny_first_guess():
    assert fitted_coarsely(AdaSGD(1e-6), 600, 32) < 1.5 * fitted_coarsely(AdaSGD(), 600, 32)


def test_a_loss_that_goes_below_zero_is_not_taken_for_memorizing():
    """A quadratic with noise at its minimizer: each step gains much, and only on its own sample."""

    def end(safeguards):
        generator = np.random.default_rng(0)
        w = keras.Variable(generator.normal(size=50), dtype="float32")
        step = compiled_step(
            AdaSGD(safeguards=safeguards), [w], lambda b: ops.sum(w.value * (w.value / 2 + b))
        )
        for b in generator.normal(size=(60, 50)).astype("float32"):
            step(b)
        return [to_numpy(w)]

    assert_identical(end(True), end(False))


def test_the_switch_must_be_a_flag():
    with pytest.raises(ValueError, match="`safeguards` must be True or False"):
        AdaSGD(safeguards="off")
