"""Reinforcement learning with a gradient tape, on Gymnasium's classic problems."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import Adam

from benchmarks import data
from benchmarks.job import Trial
from benchmarks.jobs.recipes.parts import descend

DISCOUNT = 0.99
LONGEST_EPISODE = 500  # Of CartPole.


class Move(NamedTuple):
    state: Any
    action: Any
    reward: Any
    following: Any
    goes_on: Any


def _play(name: str, seed: int, act: Callable[[Any], Any], returns: list[float]) -> Iterator[Move]:
    """Yields moves for ever, and appends each finished episode's return."""
    data.require_module("gymnasium", "gymnasium")
    import gymnasium

    world = gymnasium.make(name)
    state, total = world.reset(seed=seed)[0], 0.0
    while True:
        following, reward, failed, timed_out, _ = world.step(action := act(state))
        move, state = Move(state, action, reward, following, not failed), following
        total += float(reward)
        if failed or timed_out:
            returns.append(total)
            state, total = world.reset()[0], 0.0
        yield move


def _columns(moves: list[Move]) -> Move:
    return Move(*(np.array(column, "float32") for column in zip(*moves, strict=True)))


def _sample(memory: list[Move], size: int, last: int) -> Move:
    rows = np.random.randint(max(len(memory) - last, 0), len(memory), size)
    return _columns([memory[row] for row in rows])


def _network(inputs: int, widths: tuple[int, ...], activation: str, last: Any) -> keras.Model:
    hidden = (layers.Dense(width, activation) for width in widths)
    return keras.Sequential([keras.Input((inputs,)), *hidden, last])


def _on_host(weights: list[np.ndarray], x: np.ndarray, activation: Callable[[Any], Any]) -> Any:
    """A network's output for one state. A call into TensorFlow would take most of the run."""
    for kernel, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        x = activation(x @ kernel + bias)
    return x @ weights[-2] + weights[-1]


def _relu(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0)


def _copy(model: keras.Model) -> keras.Model:
    copy = keras.models.clone_model(model)
    copy.set_weights(model.get_weights())
    return copy


def _chosen(values: Any, actions: Any) -> Any:
    return ops.take_along_axis(values, ops.cast(actions[:, None], "int32"), 1)[:, 0]


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    import tensorflow as tf

    return tf.function(function, jit_compile=True, autograph=False)


def dqn(trial: Trial, moves: int = 60_000) -> float:
    """Gives the steps by which the last 50 episodes fall short of the longest."""
    network = _network(4, (120, 84), "relu", layers.Dense(2))
    target, optimizer = _copy(network), trial.optimizer(Adam, learning_rate=2.5e-4)
    weights = network.get_weights()
    memory: list[Move] = []
    returns: list[float] = []

    @_compiled
    def learn(m: Move) -> None:
        goal = m.reward + DISCOUNT * m.goes_on * ops.max(target(m.following), 1)
        descend(
            optimizer, lambda: (_chosen(network(m.state), m.action) - goal) ** 2, network.weights
        )

    def act(state: np.ndarray) -> int:
        if np.random.random() < max(1 - 1.9 * len(memory) / moves, 0.05):
            return np.random.randint(2)
        return int(_on_host(weights, state, _relu).argmax())

    game = _play("CartPole-v1", trial.seed, act, returns)
    for step in range(moves):
        memory.append(next(game))
        if step > moves // 50 and step % 10 == 0:
            learn(_sample(memory, 128, 10_000))
            weights = network.get_weights()
            if step % 500 == 0:
                target.set_weights(weights)
    return LONGEST_EPISODE - float(np.mean(returns[-50:]))


def ddpg(trial: Trial, episodes: int = 40, width: int = 64) -> float:
    """Gives the mean cost of the last two fifths of the episodes, which is minus their return."""
    faint = keras.initializers.RandomUniform(-0.003, 0.003)
    actor = _network(3, (width, width), "relu", layers.Dense(1, "tanh", kernel_initializer=faint))
    state, action = keras.Input((3,)), keras.Input((1,))
    seen = _network(3, (16,), "relu", layers.Dense(32, "relu"))(state)
    both = ops.concatenate([seen, layers.Dense(32, "relu")(action)], 1)
    value = _network(64, (width, width), "relu", layers.Dense(1))(both)
    critic = keras.Model([state, action], value)
    old_actor, old_critic = _copy(actor), _copy(critic)
    acting, judging = (trial.optimizer(Adam, learning_rate=rate) for rate in (1e-3, 2e-3))
    weights, noise = actor.get_weights(), np.zeros(1)
    memory: list[Move] = []
    returns: list[float] = []

    @_compiled
    def learn(m: Move) -> None:
        goal = m.reward[:, None] + DISCOUNT * old_critic([m.following, 2 * old_actor(m.following)])
        descend(judging, lambda: (critic([m.state, m.action]) - goal) ** 2, critic.weights)
        descend(acting, lambda: -critic([m.state, 2 * actor(m.state)]), actor.weights)
        olds, news = old_actor.weights + old_critic.weights, actor.weights + critic.weights
        for old, new in zip(olds, news, strict=True):
            old.assign_add(0.005 * (new - old))

    def act(state: np.ndarray) -> np.ndarray:
        noise[:] += -0.0015 * noise + 0.02 * np.random.normal()  # Ornstein and Uhlenbeck's process.
        return np.clip(2 * np.tanh(_on_host(weights, state, _relu)) + noise, -2, 2)

    game = _play("Pendulum-v1", trial.seed, act, returns)
    while len(returns) < episodes:
        memory.append(next(game))
        learn(_sample(memory, 64, 50_000))
        weights = actor.get_weights()
    return -float(np.mean(returns[-2 * episodes // 5 :]))


def ppo(trial: Trial, epochs: int = 10, moves: int = 2000) -> float:
    """Gives the steps by which the last 20 episodes fall short of the longest."""
    actor, critic = (_network(4, (64, 64), "tanh", layers.Dense(units)) for units in (2, 1))
    acting, judging = (trial.optimizer(Adam, learning_rate=rate) for rate in (3e-4, 1e-3))
    returns: list[float] = []

    def likelihood(m: Move) -> Any:
        return _chosen(ops.log_softmax(actor(m.state)), m.action)

    @_compiled
    def improve(m: Move, before: Any, advantages: Any) -> Any:
        def loss() -> Any:
            ratio = ops.exp(likelihood(m) - before)
            return -ops.minimum(ratio * advantages, ops.clip(ratio, 0.8, 1.2) * advantages)

        descend(acting, loss, actor.weights)
        return ops.mean(before - likelihood(m))

    @_compiled
    def judge(m: Move, goals: Any) -> None:
        descend(judging, lambda: (critic(m.state)[:, 0] - goals) ** 2, critic.weights)

    def act(state: np.ndarray) -> int:
        return int((_on_host(weights, state, np.tanh) + np.random.gumbel(size=2)).argmax())

    game = _play("CartPole-v1", trial.seed, act, returns)
    for _ in range(epochs):
        weights = actor.get_weights()
        m = _columns([next(game) for _ in range(moves)])
        now, later = (critic(states).numpy()[:, 0] for states in (m.state, m.following))
        advantages = m.reward + DISCOUNT * m.goes_on * later - now
        goals = advantages + now
        for t in reversed(np.flatnonzero((m.following[:-1] == m.state[1:]).all(1))):
            advantages[t] += 0.95 * DISCOUNT * advantages[t + 1]
            goals[t] = m.reward[t] + DISCOUNT * goals[t + 1]
        before, advantages = likelihood(m), (advantages - advantages.mean()) / advantages.std()
        for _ in range(80):
            if improve(m, before, advantages) > 0.015:
                break
        for _ in range(80):
            judge(m, goals)
    return LONGEST_EPISODE - float(np.mean(returns[-20:]))
