"""A Wasserstein GAN with a gradient penalty (Gulrajani et al., arXiv 1704.00028), on JAX."""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import layers

from benchmarks import data
from benchmarks.job import Run, Trial
from benchmarks.jobs.everyday.tables import stack
from benchmarks.jobs.metrics import energy_distance

LATENT, BATCH, CRITIC_STEPS, PENALTY = 16, 64, 3, 10.0
# What the scripts of GANs usually pass to Adam.
FOR_GAMES: dict[str, Any] = {"learning_rate": 2e-4, "beta_1": 0.5, "beta_2": 0.9}


@dataclass
class Wgan:
    """It draws digits, or points on a ring, and is judged by the energy distance at the end."""

    source: str
    steps: int = 800

    def __post_init__(self) -> None:
        generator = np.random.default_rng(0)
        angles = np.pi / 4 * generator.integers(8, size=2000)
        ring = 2 * np.stack([np.cos(angles), np.sin(angles)], 1)
        ring += 0.1 * generator.normal(size=ring.shape)
        self.real = data.digits().train.x if self.source == "digits" else ring.astype("float32")
        columns, self.seed = self.real.shape[1], np.random.randint(2**31 - 1)
        self.generator, self.critic = (
            stack(
                inputs, *(layers.Dense(64, "leaky_relu") for _ in range(2)), layers.Dense(outputs)
            )
            for inputs, outputs in ((LATENT, columns), (columns, 1))
        )

    def run(self, trial: Trial) -> Run:
        import jax
        import jax.numpy as jnp

        def call(model: keras.Model, weights: Any, x: Any) -> Any:
            return model.stateless_call(weights, [], x)[0]

        def fake(weights: Any, key: Any, count: int = BATCH) -> Any:
            return call(self.generator, weights, jax.random.normal(key, (count, LATENT)))

        def critic_loss(weights: Any, made: Any, keys: Any) -> Any:
            real = jax.random.choice(keys[0], self.real, (BATCH,))
            between = real + jax.random.uniform(keys[1], (BATCH, 1)) * (made - real)
            slopes = jax.grad(lambda x: call(self.critic, weights, x).sum())(between)
            excess = jnp.sqrt((slopes**2).sum(1) + 1e-12) - 1
            gap = call(self.critic, weights, made) - call(self.critic, weights, real)
            return gap.mean() + PENALTY * (excess**2).mean()

        optimizers, starts = [trial.optimizer(**FOR_GAMES) for _ in range(2)], []
        for optimizer, model in zip(optimizers, (self.generator, self.critic), strict=True):
            optimizer.build(model.trainable_variables)
            groups = model.trainable_variables, optimizer.variables
            starts.append(tuple([variable.value for variable in group] for group in groups))

        def step(players: Any, key: Any) -> Any:
            (weights, state), critic = players
            own, *others = jax.random.split(key, CRITIC_STEPS + 1)

            def criticize(critic: Any, key: Any) -> Any:
                first, *keys = jax.random.split(key, 3)
                gradients = jax.grad(critic_loss)(critic[0], fake(weights, first), keys)
                return optimizers[1].stateless_apply(critic[1], gradients, critic[0]), None

            critic, _ = jax.lax.scan(criticize, critic, jnp.stack(others))
            gradients = jax.grad(lambda w: -call(self.critic, critic[0], fake(w, own)).mean())
            return (optimizers[0].stateless_apply(state, gradients(weights), weights), critic), None

        keys = jax.random.split(jax.random.key(self.seed), self.steps + 1)
        ((weights, _), _), _ = jax.lax.scan(step, tuple(starts), keys[1:])
        made, real = fake(weights, keys[0], 500), self.real[:500]
        return Run(energy_distance(np.asarray(made), real))
