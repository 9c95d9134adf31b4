"""Trains a job through `compile` and `fit`, and keeps the results."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import keras
import numpy as np

from benchmarks.pretrained.jobs import Job, Setting
from benchmarks.quality.peers import CosineAdam
from benchmarks.quality.results import Key, Outcome, Results
from benchmarks.quality.tuning import tune

FOLDER = Path(__file__).parent / "results"
SEEDS = range(2)
PEER = "adamw_tuned"
WEIGHT_DECAY = 0.01  # As in the recipes of BERT and GPT-2.


def _ours(name: str) -> Callable[[Job, float | None], keras.Optimizer]:
    import keras_adasgd

    return lambda job, rate: getattr(keras_adasgd, name)()


OPTIMIZERS: dict[str, Callable[[Job, float | None], keras.Optimizer]] = {
    PEER: lambda job, rate: CosineAdam(job.steps, learning_rate=rate, weight_decay=WEIGHT_DECAY),
    "adaadam": _ours("AdaAdam"),
    "adasoap": _ours("AdaSOAP"),
}


class Runs:
    """The runs of one optimizer. A run is made only if it is not stored yet."""

    def __init__(self, folder: Path, optimizer: str) -> None:
        self._optimizer, self.results = optimizer, Results(folder, optimizer)

    def rate(self, job: Job) -> float | None:
        """Return the peer's best rate by mean validation loss, or None for our optimizers."""
        if self._optimizer != PEER:
            return None

        def loss(rate: float, seed: int) -> float:
            return self.outcome(job, rate, seed).validation_loss

        return tune(loss, job.guess, SEEDS, on_all_seeds=True, radius=1)

    def at_best(self, job: Job) -> Sequence[Outcome]:
        return [self.outcome(job, self.rate(job), seed) for seed in SEEDS]

    def outcome(self, job: Job, rate: float | None, seed: int) -> Outcome:
        if (key := Key(job.name, rate, seed)) not in self.results.outcomes:
            make, optimizers = OPTIMIZERS[self._optimizer], []
            if job.frozen_stage is not None:
                optimizers.append(make(job.frozen_stage, self.rate(job.frozen_stage)))
            self.results.add(key, outcome := train(job, [*optimizers, make(job, rate)], seed))
            print(f"{self._optimizer}: {key}, {outcome}", flush=True)
        return self.results.outcomes[key]


def train(job: Job, optimizers: Sequence[keras.Optimizer], seed: int) -> Outcome:
    """It takes an optimizer for each stage. The seed fixes the new head and the batches."""
    keras.utils.clear_session()
    keras.utils.set_random_seed(seed)
    setting, generator, start = job.load(), np.random.default_rng(seed), time.perf_counter()
    if job.frozen_stage is not None:
        _fit(setting, job.frozen_stage, optimizers[0], generator)
        setting.model.backbone.trainable = True
    _fit(setting, job, optimizers[-1], generator)
    losses = [
        setting.model.evaluate(**split, batch_size=32, verbose=0, return_dict=True)["loss"]
        for split in (setting.validation, setting.test)
    ]
    validation, test = losses if math.isfinite(sum(losses)) else (math.inf, math.inf)
    return Outcome(validation, test, time.perf_counter() - start)


def _fit(
    setting: Setting, job: Job, optimizer: keras.Optimizer, generator: np.random.Generator
) -> None:
    rows = generator.permutation(len(setting.train["y"]))[: job.steps * job.batch_size]
    examples = keras.tree.map_structure(lambda array: array[rows], setting.train)
    setting.model.compile(optimizer=optimizer)
    setting.model.fit(**examples, batch_size=job.batch_size, shuffle=False, verbose=0)
