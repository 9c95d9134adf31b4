"""A model's training step as each backend runs it, with a clock around it."""

import time
from collections.abc import Callable
from typing import Any

import keras

BACKEND: str = keras.backend.backend()
# The ways in which a backend runs a step, each with its value of `jit_compile`.
MODES = {
    "tensorflow": {"graph": False, "XLA": True},
    "jax": {"JAX": True},
    "torch": {"PyTorch": False},
}[BACKEND]

# Takes a batch, and gives the seconds until the device is done with it.
Timed = Callable[[Any], float]


def timed_step(model: keras.Model, mode: str, *, forward_only: bool = False) -> Timed:
    """With `forward_only`, the loss is evaluated as in training, and nothing else is done."""
    if BACKEND == "jax":
        return _on_jax(model, forward_only)

    def step(batch: Any) -> Any:
        if not forward_only:
            return model.train_step(batch)["loss"]
        x, y = batch
        return model.compute_loss(x, y, model(x, training=True))

    if BACKEND == "torch":
        return _on_torch(step, forward_only)
    return _on_tensorflow(step, MODES[mode])


def _on_tensorflow(step: Callable[[Any], Any], xla: bool) -> Timed:
    import tensorflow as tf

    function = tf.function(step, jit_compile=xla, autograph=False)

    def timed(batch: Any) -> float:
        start = time.perf_counter()
        function(batch).numpy()
        tf.test.experimental.sync_devices()
        return time.perf_counter() - start

    return timed


def _on_torch(step: Callable[[Any], Any], forward_only: bool) -> Timed:
    import torch

    def timed(batch: Any) -> float:
        start = time.perf_counter()
        with torch.set_grad_enabled(not forward_only):
            step(batch).item()
        return time.perf_counter() - start

    return timed


def jax_program(model: keras.Model, batch: Any) -> Any:
    """The compiled training step, to look at."""
    import jax

    state = tuple([variable.value for variable in group] for group in _groups(model))
    return jax.jit(model.train_step, donate_argnums=0).lower(state, jax.device_put(batch)).compile()


def _groups(model: keras.Model) -> tuple[list[keras.Variable], ...]:
    return (
        model.trainable_variables,
        model.non_trainable_variables,
        model.optimizer.variables,
        model.metrics_variables,
    )


def _on_jax(model: Any, forward_only: bool) -> Timed:
    import jax

    groups = _groups(model)

    def forward(state: Any, batch: Any) -> Any:
        x, y = batch
        arguments = state[0], state[1], state[3], x, y, None
        return model.compute_loss_and_updates(*arguments, True, state[2])[0]

    function = jax.jit(forward) if forward_only else jax.jit(model.train_step, donate_argnums=0)

    def timed(batch: Any) -> float:
        state = tuple([variable.value for variable in group] for group in groups)
        start = time.perf_counter()
        result = jax.block_until_ready(function(state, batch))
        took = time.perf_counter() - start
        if not forward_only:
            for group, values in zip(groups, result[1], strict=True):
                for variable, value in zip(group, values, strict=True):
                    variable.assign(value)
        return took

    return timed
