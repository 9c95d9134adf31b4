"""The paper's two families of random quadratics. Both have their minimum F* = 0 at w* = 0.

A family keeps its numbers in variables, so that one compiled loop serves all its members.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

Loss = Callable[[tf.Tensor], tf.Tensor]


def _variable(shape: tuple[int, ...] = ()) -> tf.Variable:
    return tf.Variable(np.zeros(shape), trainable=False)


def _dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.tensordot(a, b, 1)


class Quadratic:
    """Random losses whose mean is F(w) = ½ wᵀAw.

    Attributes:
        hessian: A.
        convexity: μ.
        smoothness: L.
        start: w₀.
    """

    def __init__(self, size: int) -> None:
        self.hessian = _variable((size, size))
        self.convexity, self.smoothness = _variable(), _variable()
        self.start = np.zeros(size)

    def draw(self, key: tf.Tensor) -> Loss:
        """The loss f_ξ of the sample that two integers stand for."""
        raise NotImplementedError

    def variance(self, w: tf.Tensor) -> tf.Tensor:
        """E‖f′(w) − F′(w)‖², in closed form."""
        raise NotImplementedError

    def gap(self, w: tf.Tensor) -> tf.Tensor:
        """F(w) − F*."""
        return _dot(w, tf.linalg.matvec(self.hessian, w)) / 2

    def squared_gradient_norm(self, w: tf.Tensor) -> tf.Tensor:
        """E‖f′(w)‖²."""
        return self._signal(w) + self.variance(w)

    def exact_step_size(self, w: tf.Tensor) -> tf.Tensor:
        """(1 − σ²/g)/L, with nothing estimated: the step of the paper's convergence theorem."""
        share = tf.math.divide_no_nan(self._signal(w), self.squared_gradient_norm(w))
        return share / self.smoothness

    def _signal(self, w: tf.Tensor) -> tf.Tensor:
        gradient = tf.linalg.matvec(self.hessian, w)
        return _dot(gradient, gradient)


class NoisyQuadratic(Quadratic):
    """f(w) = ½ wᵀ(A + W)w + bᵀw, with W = ΞᵀΞ − (n σ_A²/3) I.

    Args:
        vector_noise: σ_b. The entries of b are uniform on [−σ_b, σ_b].
        matrix_noise: σ_A, the same for Ξ.
        size: n.
    """

    def __init__(self, vector_noise: float, matrix_noise: float = 0.05, size: int = 50) -> None:
        super().__init__(size)
        self._vector_noise, self._matrix_noise, self._size = vector_noise, matrix_noise, size

    def choose(self, convexity: float, smoothness: float, seed: int) -> None:
        """Set the spectrum. The seed gives the eigenvectors and a standard normal w₀."""
        generator = np.random.default_rng(seed)
        rotation, _ = np.linalg.qr(generator.standard_normal((self._size, self._size)))
        eigenvalues = convexity + np.linspace(0, 1, self._size) ** 2 * (smoothness - convexity)
        self.hessian.assign(rotation.T @ np.diag(eigenvalues) @ rotation)
        self.convexity.assign(convexity)
        self.smoothness.assign(smoothness)
        self.start = generator.standard_normal(self._size)

    def draw(self, key: tf.Tensor) -> Loss:
        n = self._size
        uniform = tf.random.stateless_uniform((n + 1, n), key, -1, 1, tf.float64, alg="threefry")
        factor, b = self._matrix_noise * uniform[:n], self._vector_noise * uniform[n]
        shift = n * self._matrix_noise**2 / 3

        def loss(w: tf.Tensor) -> tf.Tensor:
            image = tf.linalg.matvec(
                factor, w
            )  # wᵀΞᵀΞw = ‖Ξw‖² spares the product of two matrices.
            return self.gap(w) + (_dot(image, image) - shift * _dot(w, w)) / 2 + _dot(b, w)

        return loss

    def variance(self, w: tf.Tensor) -> tf.Tensor:
        n = self._size
        second, fourth = self._matrix_noise**2 / 3, self._matrix_noise**4 / 5  # An entry's moments.
        # E[W²] is a multiple of I: a row of W has one diagonal entry and n − 1 others.
        multiple = n * (fourth - second**2) + (n - 1) * n * second**2
        return multiple * _dot(w, w) + n * self._vector_noise**2 / 3


class TwoByTwo(Quadratic):
    """f(w) = ½ wᵀA_i w, with A_i one of the two rotations of diag(μ, 1) by ± arcsin √μ."""

    def __init__(self) -> None:
        super().__init__(2)
        self._coupling = _variable()  # A_i − A has ± this off the diagonal, and 0 on it.
        self.smoothness.assign(1)
        self.start = np.array([1.0, 0.0])  # Where the variance is largest beside ‖F′‖².

    def choose(self, convexity: float) -> None:
        sine_squared, cosine_squared = convexity, 1 - convexity
        flat = convexity * cosine_squared + sine_squared
        steep = convexity * sine_squared + cosine_squared
        self.hessian.assign(np.diag([flat, steep]))
        self._coupling.assign((1 - convexity) * np.sqrt(sine_squared * cosine_squared))
        self.convexity.assign(convexity)

    def draw(self, key: tf.Tensor) -> Loss:
        heads = tf.random.stateless_uniform((), key) < 0.5
        coupling = tf.where(heads, self._coupling, -self._coupling)
        return lambda w: self.gap(w) + coupling * w[0] * w[1]

    def variance(self, w: tf.Tensor) -> tf.Tensor:
        return self._coupling**2 * _dot(w, w)
