"""REINFORCE balances a pole on a cart: `python -m examples.tape.policy_gradient`.

The cart's physics and constants are those of Barto, Sutton and Anderson (1983), without friction.
"""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from examples.tape import common

CARTS, LONGEST_EPISODE, DISCOUNT = 16, 200, 0.99
GRAVITY, TOTAL_MASS, POLE_MASS, HALF_POLE, FORCE, TICK = 9.8, 1.1, 0.1, 0.5, 10.0, 0.02


def pushed(state: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The carts' place, speed, angle and spin after a push to the left (0) or the right (1)."""
    _, speed, angle, spin = state.T
    sine, cosine = np.sin(angle), np.cos(angle)
    drive = (FORCE * (2 * actions - 1) + POLE_MASS * HALF_POLE * spin**2 * sine) / TOTAL_MASS
    inertia = HALF_POLE * (4 / 3 - POLE_MASS * cosine**2 / TOTAL_MASS)
    turning = (GRAVITY * sine - cosine * drive) / inertia
    acceleration = drive - POLE_MASS * HALF_POLE * turning * cosine / TOTAL_MASS
    return state + TICK * np.stack([speed, acceleration, spin, turning], axis=1)


def episodes(policy: keras.Model, carts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each tick and cart: the state, the action, and whether the pole was still up."""
    first, first_bias, second, second_bias = policy.get_weights()
    state, up = np.random.uniform(-0.05, 0.05, (carts, 4)), np.ones(carts, bool)
    ticks: list[tuple[np.ndarray, ...]] = []
    while up.any() and len(ticks) < LONGEST_EPISODE:
        logits = np.maximum(state @ first + first_bias, 0) @ second + second_bias
        actions = (logits + np.random.gumbel(size=logits.shape)).argmax(axis=1)
        ticks.append((state, actions, up))
        state = np.where(up[:, None], pushed(state, actions), state)
        up = up & (abs(state[:, 0]) < 2.4) & (abs(state[:, 2]) < np.radians(12))
    states, actions, ups = map(np.array, zip(*ticks, strict=True))
    return states.astype("float32"), actions, ups


def learner(policy: keras.Model, optimizer: keras.Optimizer) -> Callable[..., None]:
    @tf.function(reduce_retracing=True)
    def learn(states: Any, actions: Any, advantages: Any) -> None:
        with tf.GradientTape() as tape:
            surprise = tf.nn.sparse_softmax_cross_entropy_with_logits(actions, policy(states))
            loss = tf.reduce_mean(advantages * surprise)
        gradients = tape.gradient(loss, policy.trainable_weights)
        optimizer.apply_gradients(zip(gradients, policy.trainable_weights, strict=True))

    return learn


def train(make_optimizer: common.MakeOptimizer, epochs: int) -> float:
    policy = common.mlp(4, 64, 2)
    learn = learner(policy, make_optimizer())
    for _ in range(epochs):
        states, actions, up = episodes(policy, CARTS)
        ticks_left = up[::-1].cumsum(axis=0)[::-1][up]
        returns = (1 - DISCOUNT**ticks_left) / (1 - DISCOUNT)
        advantages = (returns - returns.mean()) / returns.std()
        learn(states[up], actions[up], advantages.astype("float32"))
    return float(episodes(policy, 500)[2].sum(axis=0).mean())


def main(arguments: Sequence[str] | None = None) -> float:
    return common.main(
        train,
        adam=lambda: keras.optimizers.Adam(0.01),
        epochs=200,
        measure=f"length of an episode, of at most {LONGEST_EPISODE} (higher is better)",
        arguments=arguments,
    )


if __name__ == "__main__":
    main()
