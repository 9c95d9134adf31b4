"""Three kinds of BatchNorm statistics for averaged weights, in runs without a decay."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from benchmarks.job import Contender, Job, Run, Trial
from benchmarks.jobs.everyday import generator, tables
from benchmarks.jobs.fit import Fit
from keras_adasgd import AdaAdam
from keras_adasgd.optimizers.averaging import step_weight

ENDLESS = Contender("adaadam_endless", "AdaAdam()", lambda request: AdaAdam(total_steps=10**6))
CHOICES = {
    "left": "Left as they are",
    "averaged": "Averaged like the weights",
    "measured": "Measured again on 400 batches",
}
RANDOM_JOBS, MOST_DEPTH, REMEASURED, VALIDATION_ROWS = 15, 8, 400, 1500


@functools.cache
def _ratios(write: Callable[[], Fit], contender: Contender, seed: int) -> dict[str, float]:
    """The best validation loss of the average under each choice, over that of the last weights."""
    import jax
    import jax.numpy as jnp

    keras.utils.set_random_seed(seed)
    script = write()
    model, loss, optimizer = script.model, script.mean_loss(), Trial(contender).optimizer()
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
    last, *averaged = np.nanmin(found, axis=0).tolist()
    return {choice: own / last for choice, own in zip(CHOICES, averaged, strict=True)}


def _train(write: Callable[[], Fit], choice: str, trial: Trial) -> Run:
    return Run(_ratios(write, trial.contender, trial.seed)[choice])


_DRAWS = [
    (str(draw.number), draw.write)
    for draw in map(generator.Draw.numbered, generator.DEVELOPMENT)
    if draw.network.normalization == "batch" and 0 < draw.network.depth <= MOST_DEPTH
]
JOBS = [
    Job(
        f"{name}_{choice}",
        label,
        functools.partial(_train, write, choice),
        (ENDLESS,),
        seeds=range(1),
    )
    for name, write in [("unscaled", tables.batchnorm_unscaled), *_DRAWS[:RANDOM_JOBS]]
    for choice, label in CHOICES.items()
]
