"""Compares three kinds of BatchNorm statistics for averaged weights, in runs without a decay."""

import os
from typing import Any

os.environ["KERAS_BACKEND"] = "jax"  # Keras fixes its backend on import.

import jax
import jax.numpy as jnp
import keras
import numpy as np

from benchmarks import markdown
from benchmarks.everyday import generator, tables
from benchmarks.everyday.script import Fit
from keras_adasgd import AdaAdam
from keras_adasgd.optimizers.averaging import step_weight

CHOICES = "Left as they are", "Averaged like the weights", "Measured again on 400 batches"
RANDOM_JOBS, MOST_DEPTH, REMEASURED, VALIDATION_ROWS = 15, 8, 400, 1500


def losses(script: Fit) -> np.ndarray:
    """The best validation loss of the last weights, and then of the average under each choice."""
    model, loss, optimizer = script.model, script.mean_loss(), AdaAdam(total_steps=10**6)
    optimizer.build(model.trainable_variables)
    splits = ((*split, script.weights_of(split.y)) for split in (script.train, script.validation))
    train, validation = jax.tree.map(jnp.asarray, tuple(splits))

    def training_loss(weights: Any, others: Any, x: Any, y: Any, sample_weight: Any) -> Any:
        options = {"training": True, "return_losses": True}
        predictions, others, penalties = model.stateless_call(weights, others, x, **options)
        return loss(y, predictions, sample_weight) + sum(penalties), others

    def step(state: Any, rows: Any) -> Any:
        (weights, others), means, own, count = state
        batch = jax.tree.map(lambda array: array[rows], train)
        gradients, others = jax.grad(training_loss, has_aux=True)(weights, others, *batch)
        weights, own = optimizer.stateless_apply(own, gradients, weights)

        def blended(old: Any, new: Any) -> Any:  # Seeds are integers.
            return old + step_weight(count, None) * (new - old) if old.dtype == "float32" else new

        last = weights, others
        return (last, jax.tree.map(blended, means, last), own, count + 1), None

    @jax.jit
    def epoch(state: Any, rows: Any) -> Any:
        state, _ = jax.lax.scan(step, state, rows)
        last, means, *_ = state

        def observe(others: Any, rows: Any) -> Any:
            return model.stateless_call(means[0], others, train[0][rows], training=True)[1], None

        remeasured, _ = jax.lax.scan(observe, last[1], rows[np.arange(REMEASURED) % len(rows)])
        return state, (last, (means[0], last[1]), means, (means[0], remeasured))

    @jax.jit
    def judged(weights: Any, others: Any) -> Any:
        x, y, sample_weight = jax.tree.map(lambda array: array[:VALIDATION_ROWS], validation)
        return loss(y, model.stateless_call(weights, others, x)[0], sample_weight)

    groups = model.trainable_variables, model.non_trainable_variables, optimizer.variables
    weights, others, own = ([variable.value for variable in group] for group in groups)
    state, found = ((weights, others), (weights, others), own, jnp.float32(1)), []
    for rows in np.stack(list(script.batches())).reshape(script.epochs, -1, script.batch_size):
        state, candidates = epoch(state, rows)
        found.append([judged(*candidate) for candidate in candidates])
    return np.nanmin(found, axis=0)


def main() -> None:
    recipes = map(generator.Recipe.draw, generator.DEVELOPMENT)
    writers = [
        recipe.write
        for recipe in recipes
        if recipe.network.normalization == "batch" and 0 < recipe.network.depth <= MOST_DEPTH
    ]
    ratios = []
    for write in [tables.batchnorm_unscaled, *writers[:RANDOM_JOBS]]:
        keras.utils.set_random_seed(0)
        last, *averaged = losses(write())
        ratios.append(np.array(averaged) / last)
    rows = (
        [choice, *(f"{summary(column):.2f}" for summary in (np.median, np.min, np.max))]
        for choice, column in zip(CHOICES, np.transpose(ratios), strict=True)
    )
    print(markdown.table(["The statistics are", "Median", "Best", "Worst"], rows))


if __name__ == "__main__":
    main()
