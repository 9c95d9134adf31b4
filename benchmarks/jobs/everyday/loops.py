"""Scripts whose targets are not data: reinforcement learning and a differential equation."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs.everyday.tables import relus, stack
from benchmarks.jobs.fit import Fit

STATES, DISCOUNT = 8, 0.9
ONE_HOT = np.eye(STATES, dtype="float32")


class Loop:
    """`train_on_batch` on batches that depend on the model."""

    model: keras.Model
    loss: Any
    steps: int

    def batches(self) -> Iterator[tuple[np.ndarray, ...]]:
        raise NotImplementedError

    def error(self) -> float:
        raise NotImplementedError

    def run(self, trial: Trial) -> Run:
        trial.compile(self.model, trial.optimizer(), self.loss)
        for batch in itertools.islice(self.batches(), self.steps):
            self.model.train_on_batch(*batch)
        return Run(self.error())


@dataclass
class QLearning(Loop):
    """A chain of states with a reward of 1 at its right end, judged by the largest error of Q.

    Attributes:
        target_period: The steps between two copies into the target network. 1 means none.
    """

    target_period: int
    steps: int = 1000
    loss: Any = "mse"
    model: keras.Model = field(
        default_factory=lambda: stack(STATES, *relus(24, 24), layers.Dense(2))
    )

    def batches(self) -> Iterator[tuple[np.ndarray, ...]]:
        for step in range(self.steps):
            values = self.model.predict_on_batch(ONE_HOT)
            if step % self.target_period == 0:
                backed_up = _backed_up(values)
            states, actions = np.random.randint(STATES - 1, size=32), np.random.randint(2, size=32)
            targets = values[states]
            targets[np.arange(32), actions] = backed_up[states, actions]
            yield ONE_HOT[states], targets

    def error(self) -> float:
        exact = np.zeros((STATES, 2))
        for _ in range(2 * STATES):
            exact[:-1] = _backed_up(exact)
        return float(abs(self.model.predict_on_batch(ONE_HOT) - exact)[:-1].max())


def _backed_up(values: np.ndarray) -> np.ndarray:
    """The reward and the discounted best value after each action, in all states but the last."""
    following = np.maximum(np.arange(STATES - 1)[:, None] + [-1, 1], 0)
    return np.where(following == STATES - 1, 1, DISCOUNT * values.max(axis=1)[following])


@dataclass
class PolicyGradient(Loop):
    """REINFORCE on a bandit with a context and four arms, judged by the expected regret."""

    steps: int = 800
    loss: Any = "sparse_categorical_crossentropy"
    model: keras.Model = field(
        default_factory=lambda: stack(6, *relus(32), layers.Dense(4, "softmax"))
    )

    def batches(self) -> Iterator[tuple[np.ndarray, ...]]:
        while True:
            contexts = np.random.normal(size=(32, 6)).astype("float32")
            chances = self.model.predict_on_batch(contexts).cumsum(axis=1)
            arms = (np.random.random((32, 1)) > chances[:, :-1]).sum(axis=1)
            rewards = _payouts(contexts)[np.arange(32), arms] + 0.3 * np.random.normal(size=32)
            yield contexts, arms, (rewards - rewards.mean()).astype("float32")

    def error(self) -> float:
        contexts = np.random.default_rng(1).normal(size=(2000, 6)).astype("float32")
        payouts = _payouts(contexts)
        expected = (self.model.predict_on_batch(contexts) * payouts).sum(axis=1)
        return float((payouts.max(axis=1) - expected).mean())


def _payouts(contexts: np.ndarray) -> np.ndarray:
    return np.sin(contexts @ np.random.default_rng(0).normal(size=(6, 4)) / 2)


class _Residual(keras.Model):
    """u″ + u for u(x) = x (1 − x) N(x). The tanh network N carries its derivatives along."""

    def __init__(self) -> None:
        super().__init__(name="residual")
        self.stack = stack(1, *(layers.Dense(units) for units in (32, 32, 1)))
        self.built = True

    def call(self, x: Any) -> Any:
        value, first, second = x, ops.ones_like(x), ops.zeros_like(x)
        for layer in self.stack.layers:
            value = layer(value)
            first, second = ops.matmul(first, layer.kernel), ops.matmul(second, layer.kernel)
            if layer is not self.stack.layers[-1]:
                value = ops.tanh(value)
                slope = 1 - value**2
                first, second = slope * first, slope * (second - 2 * value * first**2)
        bubble = x * (1 - x)
        return bubble * second + 2 * (1 - 2 * x) * first + (bubble - 2) * value


def _forcing(x: Any) -> Any:
    return (1 - 9 * np.pi**2) * ops.sin(3 * np.pi * x)


def _points(count: int) -> Split:
    x = np.random.default_rng(count).random((count, 1), "float32")
    return Split(x, ops.convert_to_numpy(_forcing(x)))


def physics_informed() -> Fit:
    """u″ + u = f on [0, 1] with u = 0 at both ends, whose solution is sin 3πx."""
    return Fit(_Residual(), "mse", _points(6400), _points(1000), 10)


class _SelfAdaptive(_Residual):
    """Each point's residual has a weight that ascends the loss (McClenny and Braga-Neto, 2023)."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.attention = self.add_weight((points,), keras.initializers.RandomUniform(0, 1))

    def call(self, x: Any, training: bool = False) -> Any:
        ascending = 2 * ops.stop_gradient(self.attention) - self.attention
        value, target = super().call(x), _forcing(x)
        return target + ascending[:, None] * (value - target) if training else value


def point_weights() -> Fit:
    return Fit(_SelfAdaptive(128), "mse", _points(128), _points(1000), 2000, 128, shuffle=False)


def temperature(trial: Trial, steps: int = 3000) -> Run:
    """SAC's actor and its learned temperature, on a bandit whose critic is exact.

    The target entropy is that of a deviation of 0.1. The score is the actor's squared distance from
    the best mean action, plus its distance from that entropy.
    """

    def actor_loss(given: Any, policy: Any) -> Any:
        best, noise, alpha, mean, log_deviation = ops.unstack(ops.hstack([given, policy]), axis=1)
        return 10 * (mean + ops.exp(log_deviation) * noise - best) ** 2 - alpha * log_deviation

    actor = stack(6, *relus(32, 32), layers.Dense(2))
    log_alpha = stack(1, layers.Dense(1, use_bias=False, kernel_initializer="zeros"))
    trial.compile(actor, trial.optimizer(), actor_loss)
    trial.compile(log_alpha, trial.optimizer(), lambda excess, value: excess * value)
    ones = np.ones((64, 1), "float32")
    for _ in range(steps):
        contexts = np.random.normal(size=(64, 6)).astype("float32")
        best, policy = _payouts(contexts)[:, 0], actor.predict_on_batch(contexts)
        alpha, excess = np.exp(log_alpha.get_weights()[0][0]), policy[:, 1] - np.log(0.1)
        given = np.broadcast_arrays(best, np.random.normal(size=64), alpha)
        actor.train_on_batch(contexts, np.stack(given, 1).astype("float32"))
        log_alpha.train_on_batch(ones, excess[:, None].astype("float32"))
    return Run(float(np.mean((policy[:, 0] - best) ** 2) + abs(excess.mean())))
