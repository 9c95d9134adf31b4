"""Runs AdaSGD, and plain SGD with known step sizes, on the same samples in one compiled loop."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from examples.quadratic.problems import Loss, Quadratic
from keras_adasgd import AdaSGD

# Gives plain SGD's step size at these weights.
Rule = Callable[[tf.Tensor], tf.Tensor]
# Values by method and quantity. The last axis runs over the recorded steps.
Curves = dict[tuple[str, str], np.ndarray]

OURS = "AdaSGD"
# The true values of what AdaSGD estimates, at AdaSGD's own weights.
TRUTH = "truth"


class Race:
    """Compiles once, and then runs whichever member of its family `problem` is set to.

    Args:
        rules: The rivals, by name.
        **options: AdaSGD's. It is in the local phase from the start, unless they say otherwise.
    """

    def __init__(self, problem: Quadratic, rules: Mapping[str, Rule], **options: Any) -> None:
        self._problem, self._rules = problem, rules
        self._weights = keras.Variable(problem.start, dtype="float64")
        self._rivals = {name: tf.Variable(problem.start) for name in rules}
        self._optimizer = AdaSGD(**{"local_phase_start": 0, **options})
        self._optimizer.build([self._weights])
        self._fresh_state = [variable.numpy() for variable in self._optimizer.variables]
        self._compiled = tf.function(self._advance, jit_compile=True, autograph=False)

    def run(self, seed: int, steps: Sequence[int]) -> Curves:
        """Start anew, and record after each of these numbers of steps."""
        self._optimizer.set_weights(self._fresh_state)
        for weights in (self._weights, *self._rivals.values()):
            weights.assign(self._problem.start)

        records = []
        for first, last in zip([0, *steps], steps, strict=False):
            measured = self._compiled(*(np.int32(number) for number in (seed, first, last)))
            estimates = self._optimizer.estimates
            records.append(
                {key: value.numpy() for key, value in measured.items()}
                | {
                    (OURS, "step_size"): estimates.learning_rate,
                    (OURS, "curvature"): estimates.curvature,
                    (OURS, "variance"): estimates.variance,
                    (OURS, "squared_gradient_norm"): estimates.squared_gradient_norm,
                    (OURS, "rejected_steps"): estimates.rejected_steps,
                    (OURS, "skipped_steps"): estimates.skipped_steps,
                }
            )
        return {key: np.array([record[key] for record in records]) for key in records[0]}

    def _advance(
        self, seed: tf.Tensor, first: tf.Tensor, last: tf.Tensor
    ) -> dict[tuple[str, str], tf.Tensor]:
        def step(k: tf.Tensor) -> tuple[tf.Tensor]:
            loss = self._problem.draw(tf.stack([seed, k]))
            self._optimizer.minimize(
                lambda: loss(keras.ops.convert_to_tensor(self._weights)), [self._weights]
            )
            for name, w in self._rivals.items():
                w.assign_sub(self._rules[name](w) * _gradient(loss, w))
            return (k + 1,)

        tf.while_loop(lambda k: k < last, step, (first,))
        return self._measure()

    def _measure(self) -> dict[tuple[str, str], tf.Tensor]:
        problem, ours = self._problem, keras.ops.convert_to_tensor(self._weights)
        measured = {
            (TRUTH, "curvature"): tf.identity(problem.smoothness),
            (TRUTH, "variance"): problem.variance(ours),
            (TRUTH, "squared_gradient_norm"): problem.squared_gradient_norm(ours),
        }
        for name, w in {OURS: ours, **self._rivals}.items():
            measured[name, "gap"], measured[name, "distance"] = problem.gap(w), tf.norm(w)
        for name, w in self._rivals.items():
            measured[name, "step_size"] = self._rules[name](w)
        return measured


def stacked(runs: Sequence[Curves]) -> Curves:
    """The runs as the rows of one array for each key."""
    return {key: np.stack([run[key] for run in runs]) for key in runs[0]}


def _gradient(loss: Loss, w: tf.Variable) -> tf.Tensor:
    with tf.GradientTape() as tape:
        value = loss(w)
    return tape.gradient(value, w)
