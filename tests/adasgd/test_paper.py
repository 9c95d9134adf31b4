"""AdaSGD is the paper's method, and converges as the paper says."""

import itertools

import keras
import numpy as np
import pytest

from keras_adasgd import AdaSGD
from tests import reference
from tests.support import compiled_step, tensorflow_only, to_numpy

pytestmark = pytest.mark.usefixtures("float64")


def quadratic(w, A, b):
    return (w.value * (A @ w.value)).sum() / 2 + (b * w.value).sum()


def tf_quadratic(w, A, b):
    import tensorflow as tf

    return tf.reduce_sum(w * (tf.linalg.matvec(A, w) / 2 + b))


def stepper(optimizer, start):
    w = keras.Variable(start, dtype="float64")
    loss = tf_quadratic if keras.backend.backend() == "tensorflow" else quadratic
    return w, compiled_step(optimizer, [w], lambda A, b: loss(w, A, b))


def rough_batches(count, n=6):
    """Quadratics whose curvature varies so much that steps are rejected, also twice running."""
    generator = np.random.default_rng(3)
    base = np.diag(np.linspace(1, 4, n))
    return [
        (base * generator.choice([1, 8], p=[0.85, 0.15]), generator.uniform(-1, 1, n))
        for _ in range(count)
    ]


def as_functions(A, b):
    return (lambda w: w @ A @ w / 2 + b @ w), (lambda w: A @ w + b)


class Matrix:
    def __init__(self, inverse):
        self.inverse = keras.ops.convert_to_tensor(inverse, "float64")

    def __call__(self, derivatives):
        return [(self.inverse @ derivatives[0][:, None])[:, 0]]


def positive_definite(n):
    root = np.random.default_rng(1).normal(size=(n, n))
    return root @ root.T / n + np.eye(n)


@pytest.mark.parametrize(
    ("guess", "eta", "shrink", "H_inv"),
    [(2.0**-13, 0.8, 0.5, None), (50.0, 0.7, 0.3, positive_definite(6))],
    ids=["euclidean", "preconditioned"],
)
def test_follows_the_literal_algorithm_in_lockstep(guess, eta, shrink, H_inv):
    batches, start = rough_batches(500), np.ones(6)
    optimizer = AdaSGD(
        guess,
        smoothing_exponent=eta,
        shrink_factor=shrink,
        total_steps=500,
        preconditioner=None if H_inv is None else Matrix(H_inv),
    )
    w, step = stepper(optimizer, start)
    expected = reference.adaptive_sgd(
        [as_functions(*batch) for batch in batches],
        start,
        guess,
        np.eye(6) if H_inv is None else H_inv,
        shrink,
        eta,
        first_local_batch=300,
    )

    rejections = []
    for number, (batch, snapshot) in enumerate(zip(batches, expected, strict=True)):
        step(*batch)
        rejections.append(snapshot.rejected)
        got = optimizer.estimates
        np.testing.assert_allclose(to_numpy(w), snapshot.w, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(
            [got.curvature, got.variance, got.squared_gradient_norm],
            [snapshot.L, snapshot.variance, snapshot.g],
            rtol=1e-8,
        )
        assert got.learning_rate == pytest.approx(snapshot.alpha, rel=1e-6)  # Shown in float32.
        assert (got.rejected_steps, got.local_phase) == (sum(rejections), number >= 300)
    assert sum(rejections) > 10
    assert any(a and b for a, b in itertools.pairwise(rejections))


def test_a_fixed_inner_product_is_plain_adasgd_in_other_variables():
    H_inv = positive_definite(6)
    T = np.linalg.cholesky(H_inv)  # w = T u
    start = np.ones(6)
    w, step_w = stepper(AdaSGD(preconditioner=Matrix(H_inv), total_steps=100), start)
    u, step_u = stepper(AdaSGD(total_steps=100), np.linalg.solve(T, start))
    for A, b in rough_batches(100):
        step_w(A, b)
        step_u(T.T @ A @ T, T.T @ b)
    np.testing.assert_allclose(to_numpy(w), T @ to_numpy(u), rtol=1e-8, atol=1e-10)


def papers_quadratic(sigma_b):
    """Gives a function from a seed to another: take so many steps, and return F − F*."""
    import tensorflow as tf

    n, sigma_A = 50, 0.05
    optimizer = AdaSGD(smoothing_exponent=0.7, local_phase_start=0)
    w, A = tf.Variable(np.zeros(n)), tf.Variable(np.zeros((n, n)))
    optimizer.build([w])
    fresh = [variable.numpy() for variable in optimizer.variables]

    def step(draw):
        def loss():  # With W = ΞᵀΞ − (n σ_A²/3) I, never formed.
            moved = tf.linalg.matvec(sigma_A * draw[:n], w)
            wWw = tf.reduce_sum(moved**2) - n * sigma_A**2 / 3 * tf.reduce_sum(w * w)
            return tf_quadratic(w, A, sigma_b * draw[n]) + wWw / 2

        optimizer.minimize(loss, [w])

    @tf.function(jit_compile=True)
    def train(draws):
        for draw in draws:
            step(draw)

    def start(seed):
        generator = np.random.default_rng(seed)
        S, _ = np.linalg.qr(generator.normal(size=(n, n)))
        A.assign(S.T @ np.diag(1 + 9 * np.linspace(0, 1, n) ** 2) @ S)
        w.assign(generator.normal(size=n))
        optimizer.set_weights(fresh)

        def go_on(steps):
            for _ in range(steps // 100):
                train(tf.constant(generator.uniform(-1, 1, (100, n + 1, n))))
            return float(tf_quadratic(w, A, 0)), optimizer.estimates

        return go_on

    return start


@tensorflow_only
def test_converges_on_the_papers_noisy_quadratic():
    start = papers_quadratic(sigma_b=1.0)
    assert np.median([start(seed)(30_000)[0] for seed in range(5)]) <= 3e-3


@tensorflow_only
def test_converges_linearly_when_interpolating_and_stays_there():
    go_on = papers_quadratic(sigma_b=0.0)(0)
    assert 0 <= go_on(300)[0] <= 1e-20
    gap, estimates = go_on(10_000)
    assert 0 <= gap <= 1e-20
    assert np.isfinite(estimates).all()
    assert estimates.steps == 10_300
