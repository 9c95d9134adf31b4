"""Minimizes a random energy over functions, and counts AdaSGD's steps as the mesh is refined.

    python examples/function_space.py
    python examples/function_space.py --quick

The unknown is a function u on (0, 1) that is 0 at both ends. Each step draws a conductivity a and
a load f, and sees the loss ∫ ½ a u′² − f u. With the H¹ inner product as the preconditioner, the
number of steps does not depend on the mesh. With the Euclidean one it grows with the square of the
number of points. See docs/results/quadratics.md.
"""

import argparse
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_adasgd import AdaSGD

MESHES = (32, 64, 128, 256, 512, 1024)
TOLERANCE = 1e-3  # A run ends when F − F* is this share of its first value.
MODES = 4  # The random data has so many degrees of freedom, whatever the mesh.


def stiffness(conductivity: np.ndarray) -> np.ndarray:
    """The matrix of ∫ a u′v′ for piecewise linear functions, given a on each equal cell."""
    a = conductivity * len(conductivity)
    return np.diag(a[:-1] + a[1:]) - np.diag(a[1:-1], 1) - np.diag(a[1:-1], -1)


@keras.saving.register_keras_serializable(package="function_space")
class SobolevPreconditioner:
    """Applies H⁻¹ for the inner product ∫ u′v′ + u v, on a mesh with so many inner points."""

    def __init__(self, points: int) -> None:
        self._points = points
        gram = stiffness(np.ones(points + 1)) + np.eye(points) / (points + 1)
        # The three diagonals of H. The solver ignores the corner that each outer one lacks.
        beside = np.full(points, gram[0, 1])
        self._diagonals = tf.constant(np.stack([beside, np.diag(gram), beside]))

    def __call__(self, derivatives: list[tf.Tensor]) -> list[tf.Tensor]:
        (derivative,) = derivatives
        return [tf.linalg.tridiagonal_solve(self._diagonals, derivative, partial_pivoting=False)]

    def get_config(self) -> dict[str, Any]:
        return {"points": self._points}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "SobolevPreconditioner":
        return cls(**config)


class Energy:
    """The problem on one mesh. The means of a and f are 1 + 4x and 1."""

    def __init__(self, points: int) -> None:
        self._width = 1 / (points + 1)
        nodes = self._width * np.arange(1, points + 1)
        midpoints = self._width * (np.arange(points + 1) + 0.5)
        frequencies = np.arange(1, MODES + 1)
        self._conductivity = 1 + 4 * midpoints
        # Times numbers in [−1, 1], these change a by less than 80%, so that it stays positive.
        self._conductivity_modes = 0.8 / MODES * np.cos(np.pi * np.outer(midpoints, frequencies))
        self._load_modes = 0.5 * np.sin(np.pi * np.outer(nodes, frequencies))
        load = np.full(points, self._width)
        self.minimizer = np.linalg.solve(stiffness(self._conductivity), load)

    def draw(self, key: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        """The loss of the sample that two integers stand for. It is the same on every mesh."""
        noise = tf.random.stateless_uniform((2, MODES), key, -1, 1, tf.float64)
        a = self._conductivity * (1 + tf.linalg.matvec(self._conductivity_modes, noise[0]))
        f = 1 + tf.linalg.matvec(self._load_modes, noise[1])
        return lambda u: self._stored(a, u) - self._width * tf.reduce_sum(f * u)

    def gap(self, u: tf.Tensor) -> tf.Tensor:
        """F(u) − F*, with F the mean loss."""
        return self._stored(self._conductivity, u - self.minimizer)

    def _stored(self, a: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        """∫ ½ a u′²."""
        padded = tf.pad(u, [[1, 1]])
        return tf.reduce_sum(a * (padded[1:] - padded[:-1]) ** 2) / (2 * self._width)


def count_steps(points: int, *, sobolev: bool, seeds: int, limit: int) -> list[float]:
    """For each seed, the steps from u = 0 to the tolerance, or infinity if `limit` are too few."""
    energy = Energy(points)
    u = keras.Variable(np.zeros(points), dtype="float64")
    preconditioner = SobolevPreconditioner(points) if sobolev else None
    optimizer = AdaSGD(preconditioner=preconditioner, local_phase_start=0)
    optimizer.build([u])
    target = TOLERANCE * energy.gap(u.value)

    # XLA takes longer to compile than the short, preconditioned runs take without it.
    @tf.function(jit_compile=not sobolev, autograph=False)
    def run(seed: tf.Tensor) -> tf.Tensor:
        def step(k: tf.Tensor) -> tuple[tf.Tensor]:
            loss = energy.draw(tf.stack([seed, k]))
            optimizer.minimize(lambda: loss(keras.ops.convert_to_tensor(u)), [u])
            return (k + 1,)

        return tf.while_loop(lambda k: (k < limit) & (energy.gap(u.value) > target), step, (0,))[0]

    start = [(variable, variable.numpy()) for variable in (u, *optimizer.variables)]
    counts = []
    for seed in range(seeds):
        for variable, value in start:
            variable.assign(value)
        steps = int(run(tf.constant(seed)))
        counts.append(steps if energy.gap(u.value) <= target else math.inf)
    return counts


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--quick", action="store_true", help="the two extreme meshes, 1 seed and 20,000 steps"
    )
    quick = parser.parse_args(argv).quick
    if keras.backend.backend() != "tensorflow":
        parser.error("the loop is compiled by TensorFlow: set KERAS_BACKEND=tensorflow")
    meshes, seeds, limit = ((MESHES[0], MESHES[-1]), 1, 20_000) if quick else (MESHES, 5, 100_000)

    print(f"Steps until F − F* is {TOLERANCE:g} of its first value, median of {seeds} seed(s)\n")
    print("| Points | H¹ | Euclidean |\n|---|---|---|")
    for points in meshes:
        medians = [
            statistics.median(count_steps(points, sobolev=sobolev, seeds=seeds, limit=limit))
            for sobolev in (True, False)
        ]
        cells = [f"{steps:,}" if steps <= limit else f"over {limit:,}" for steps in medians]
        print(f"| {points:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
