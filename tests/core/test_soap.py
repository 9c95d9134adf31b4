"""AdaSOAP's update at a given step size."""

import re

import keras
import numpy as np
import pytest
from keras import layers

from keras_adasgd import AdaSOAP, TrainingWarning, backend
from keras_adasgd.core import soap
from keras_adasgd.core.layout import matrix_shape
from keras_adasgd.core.soap import JITTER, is_due, iterated
from tests.contract.tools import assert_identical, values
from tests.support import BACKEND, to_numpy

RATE = 0.01


class Stepper:
    def __init__(self, shapes, dtype="float32", longest_side=256, period=3, length=None):
        self.weights = [keras.Variable(np.zeros(shape, dtype), dtype=dtype) for shape in shapes]
        fixed = {"min_learning_rate": RATE, "max_learning_rate": RATE, "total_steps": length}
        self.optimizer = AdaSOAP(
            longest_side=longest_side, refresh_every=period, damping=False, **fixed
        )

    def step(self, gradients):
        """The changes of the weights."""
        before = values(self.weights)
        self.optimizer.apply([np.array(g, self.weights[0].dtype) for g in gradients], self.weights)
        return [new - old for new, old in zip(values(self.weights), before, strict=True)]

    def bases(self):
        return values(v for v in self.optimizer.variables if "basis" in v.name)


def transcription(gradients, blocks, period, length):
    """The manual's formulas in NumPy, for one matrix. The mean is kept unrotated.

    `blocks` has the length of a block for each axis that is rotated.
    """
    shape = gradients[0].shape
    mean, square = np.zeros(shape), np.zeros(shape)
    factors, bases = [np.zeros((n, n)) for n in shape], [np.eye(n) for n in shape]
    recent = burst = smoothed = highest = 0
    for age, g in enumerate(gradients):
        for axis, block in blocks.items():
            if age == 1 or (age > 0 and age % period == 0):
                old = bases[axis].copy()
                for start in range(0, shape[axis], block):
                    part = (slice(start, start + block),) * 2
                    factor, basis = factors[axis][part], old[part]
                    image = factor / np.trace(factor) @ basis + JITTER * basis
                    order = np.argsort(-np.diag(basis.T @ image))
                    bases[axis][part] = np.linalg.qr(image[:, order])[0]
                overlap = (old.T @ bases[axis]) ** 2
                square = square @ overlap if axis else overlap.T @ square
        weight, (left, right) = max((age + 1) ** -0.8, 0.05), bases
        factors = [f + weight * (x - f) for f, x in zip(factors, (g @ g.T, g.T @ g), strict=True)]
        mean += max((age + 1) ** -0.5, 0.05 if length else 0.5) * (g - mean)
        recent += weight * ((g**2).sum() - recent)
        excess = (g**2).sum() / recent
        burst += weight * excess * (excess - burst)
        least = 0.05 * 3 / max(burst, 3) if length else 0
        square += max((age + 1) ** -0.8, least) * ((left.T @ g @ right) ** 2 - square)
        smoothed += (age + 1) ** -0.8 * (np.mean(g**2) - smoothed)
        highest = max(highest, smoothed)
        root = square**0.5 + 1e-4 * highest**0.5
        metric = root**-0.75 * ((square / root**2).sum() / (square / root**1.5).sum()) ** 0.5
        yield -RATE * left @ (metric * (left.T @ mean @ right)) @ right.T


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("shape", "folded", "blocks", "length"),
    [
        ((5, 5), (5, 5), {0: 5, 1: 5}, 99),
        ((6, 4), (6, 4), {0: 6, 1: 4}, 99),
        ((2, 2, 3, 5), (12, 5), {0: 4, 1: 5}, 0),
        ((10, 15), (10, 15), {0: 5, 1: 5}, 99),
        ((11, 5), (11, 5), {1: 5}, 0),
        ((7, 1), (7, 1), {0: 7}, 99),
    ],
    ids=["sides of one length", "both sides", "a long side", "two", "a prime", "one output"],
)
def test_lockstep_with_numpy(shape, folded, blocks, length):
    generator = np.random.default_rng(0)
    mixing = [generator.normal(size=(n, n)) for n in folded]
    gradients = [mixing[0] @ generator.normal(size=folded) @ mixing[1] for _ in range(60)]
    gradients[50] *= 10  # A burst.
    stepper = Stepper([shape], "float64", longest_side=8, length=length or None)
    for gradient, expected in zip(
        gradients, transcription(gradients, blocks, 3, length), strict=True
    ):
        (got,) = stepper.step([gradient.reshape(shape)])
        np.testing.assert_allclose(got.reshape(folded), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("group", [1, soap.GROUP])
def test_all_bases_are_refreshed_together(monkeypatch, group):
    monkeypatch.setattr(soap, "GROUP", group)
    stepper, generator = Stepper([(3, 4), (4, 2)], period=5), np.random.default_rng(0)
    stepper.optimizer.build(stepper.weights)
    refreshed = []
    for _ in range(11):
        before = stepper.bases()
        stepper.step([generator.normal(size=(3, 4)), generator.normal(size=(4, 2))])
        pairs = enumerate(zip(before, stepper.bases(), strict=True))
        refreshed.append([side for side, (a, b) in pairs if not np.array_equal(a, b)])
    assert refreshed == [[0, 1, 2, 3] if age in (1, 5, 10) else [] for age in range(11)]


def test_refreshes_become_rarer_by_default():
    gaps = np.diff(np.flatnonzero(is_due(np.arange(4000), None)))
    assert (np.diff(gaps) >= 0).all()
    assert set(gaps) == {1, 3, 5, 20, 40, 80, 160}


@pytest.mark.parametrize("scale", [0, 1e-15, 1, 1e15])
def test_gradients_of_rank_one_or_zero_are_ordinary(scale):
    gradient = scale * np.outer([1, 2, 0, -1, 3], [2, 0, 1])
    stepper = Stepper([(5, 3)])
    for _ in range(12):
        (change,) = stepper.step([gradient])
        assert abs(change).max() < 2 * RATE
        assert np.sign((change * gradient).sum()) == -np.sign(scale)
    for basis in stepper.bases():
        np.testing.assert_allclose(basis.T @ basis, np.eye(len(basis)), atol=1e-5)


def test_a_skipped_batch_changes_nothing_even_when_a_refresh_is_due():
    stepper = Stepper([(2, 2)], period=1)
    stepper.step([[[1, 2], [3, 5]]])
    before = values(stepper.optimizer.variables[7:])
    with pytest.warns(TrainingWarning, match="1 with NaN"):
        stepper.step([np.full((2, 2), np.nan)])
    assert_identical(values(stepper.optimizer.variables[7:]), before)


@pytest.mark.parametrize("entry", [np.nan, np.inf, 0])
def test_a_factor_that_cannot_be_decomposed_keeps_the_old_basis(entry):
    old = np.float32([[0.6, -0.8], [0.8, 0.6]])
    stacks = np.stack([old, old]), np.stack([np.full((2, 2), entry), np.diag([1, 1e-9])])
    kept, other = to_numpy(iterated(*(backend.constant(x, "float32") for x in stacks)))
    assert_identical([kept], [old])
    np.testing.assert_allclose(abs(other), np.eye(2), atol=1e-4)


@pytest.mark.parametrize(
    ("layer", "inputs", "matrices"),
    [
        (lambda: layers.Dense(5), [(None, 3)], [(3, 5)]),
        (lambda: layers.Conv2D(16, 3), [(None, 8, 8, 4)], [(36, 16)]),
        (lambda: layers.DepthwiseConv2D(3), [(None, 8, 8, 32)], [(9, 32)]),
        (lambda: layers.GRU(4), [(None, 2, 3)], [(3, 12), (4, 12)]),
        (lambda: layers.EinsumDense("ab,bcd->acd", (2, 3)), [(None, 7)], [(7, 6)]),
        (lambda: layers.MultiHeadAttention(2, 4), [(None, 3, 10)] * 2, [(10, 8)] * 3 + [(8, 10)]),
        (lambda: layers.Embedding(9, 4), [(None, 2)], []),
    ],
    ids=["dense", "convolution", "depthwise", "recurrent", "einsum", "attention", "embedding"],
)
def test_a_kernel_is_folded_into_inputs_by_outputs(layer, inputs, matrices):
    layer = layer()
    layer.build(*inputs)
    assert [shape for shape in map(matrix_shape, layer.trainable_weights) if shape] == matrices


@pytest.mark.skipif(BACKEND != "jax", reason="Only JAX's QR can deadlock.")
def test_jax_decomposes_one_matrix_at_a_time():
    """Stacks hang a CPU only if their decompositions overlap, so look at what is compiled."""
    import jax

    stack = np.ones((3, 8, 8), "float32")
    program = str(jax.make_jaxpr(iterated)(stack, stack))
    assert set(re.findall(r"f32\[([\d,]+)\] = qr\[", program)) == {"8,8"}
