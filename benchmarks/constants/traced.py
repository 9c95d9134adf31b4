"""A whole run as one function of JAX, so that many settings share a compilation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.everyday.script import Fit
from benchmarks.everyday.wgan import Wgan
from benchmarks.quality.tasks import Task

# Takes the run's length, or None where a script would not tell it.
MakeOptimizer = Callable[[int | None], Any]
EVALUATION_BATCH = 500


def as_script(task: Task) -> Fit:
    """Turn a quality task into a script. It has one epoch, since a task is judged at its end."""
    train, validation, _ = task.load_data()
    model, loss = task.build_model(), task.make_loss()
    return Fit(model, loss, train, validation, 1, task.batch_size, task.steps)


def whole_run(
    script: Fit | Wgan, make_optimizer: MakeOptimizer
) -> tuple[Callable[[Any], Any], Any]:
    """A function that gives the lowest validation loss, and the arrays to call it with."""
    if isinstance(script, Wgan):
        run = script.traced(lambda: make_optimizer(None))
        return lambda arrays: run(), ()
    model, loss = script.model, script.mean_loss()
    optimizer = make_optimizer(None if script.by_batch else script.steps)
    optimizer.build(model.trainable_variables)
    groups = model.trainable_variables, model.non_trainable_variables, optimizer.variables

    def training_loss(weights: Any, others: Any, x: Any, y: Any, sample_weight: Any) -> Any:
        options = {"training": True, "return_losses": True}
        predictions, others, penalties = model.stateless_call(weights, others, x, **options)
        return loss(y, predictions, sample_weight) + sum(penalties), others

    def run_script(arrays: Any) -> Any:
        start, rows, train, (x, y, sample_weight) = arrays

        def step(state: Any, rows: Any) -> Any:
            weights, others, own = state
            batch = jax.tree.map(lambda array: array[rows], train)
            gradients, others = jax.grad(training_loss, has_aux=True)(weights, others, *batch)
            weights, own = optimizer.stateless_apply(own, gradients, weights)
            return (weights, others, own), None

        def epoch(state: Any, rows: Any) -> Any:
            state, _ = jax.lax.scan(step, state, rows)
            size = min(EVALUATION_BATCH, len(x))
            count = len(x) // size * size
            parts = x[:count].reshape(-1, size, *x.shape[1:])
            outputs = jax.lax.map(lambda x: model.stateless_call(*state[:2], x)[0], parts)
            kept = jax.tree.map(lambda array: array[:count], (y, sample_weight))
            return state, loss(kept[0], outputs.reshape(count, *outputs.shape[2:]), kept[1])

        return jnp.nan_to_num(jax.lax.scan(epoch, start, rows)[1], nan=jnp.inf).min()

    rows = np.stack(list(script.batches())).reshape(script.epochs, -1, script.batch_size)
    splits = ((*split, script.weights_of(split.y)) for split in (script.train, script.validation))
    start = tuple([variable.value for variable in group] for group in groups)
    return run_script, jax.tree.map(jnp.asarray, (start, rows, *splits))
