"""The tasks, and the shortest run of each optimizer that ends as low as tuned Adam's."""

import bisect
import functools
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks import data
from benchmarks.quality import models
from benchmarks.quality.contenders import TUNED_ADAM, Contender
from benchmarks.quality.results import FOLDER as QUALITY
from benchmarks.quality.results import Key, Results
from benchmarks.quality.runner import Trainer
from benchmarks.quality.tasks import TASKS, Task
from benchmarks.quality.tuning import tune

FOLDER = Path(__file__).parent / "results"


def _glosses() -> data.Splits:
    """With a validation split that is small enough to evaluate often."""
    splits = data.gloss_characters("noun")
    return splits._replace(validation=data.Split(*(array[:500] for array in splits.validation)))


LARGE = Task(
    "large_transformer",
    "Character transformer of 3.2 million weights, glosses of WordNet's nouns",
    _glosses,
    partial(models.transformer, width=256, blocks=6, heads=4),
    batch_size=32,
    steps=600,
    set_aside=True,
    adam_guess=1e-3,
)
RACES = (LARGE, *(TASKS[name] for name in ("poisson", "tabular", "gru", "cnn", "wide")))


class Search(NamedTuple):
    """The mean validation loss at the end of a run, by its steps, and the fewest that sufficed."""

    losses: dict[int, float]
    steps: int | None


def seeds(task: Task) -> range:
    """A run of the large model takes as long as all runs of another task."""
    return range(1 if task is LARGE else 3)


def lengths(task: Task) -> list[int]:
    parts = 4 if task is LARGE else 10
    return [round(task.steps * part / parts) for part in range(1, parts + 1)]


def goal(task: Task, folder: Path) -> tuple[float, float]:
    """Tuned Adam's rate and final validation loss, from the quality benchmark if it has them."""
    results = Results(QUALITY if task.name in TASKS else folder, TUNED_ADAM.name)
    trainer = functools.cache(lambda: Trainer(task, TUNED_ADAM.make))

    def validation_loss(rate: float, seed: int) -> float:
        if (key := Key(task.name, rate, seed)) not in results.outcomes:
            results.add(key, trainer().run(seed, rate))
        return results.outcomes[key].validation_loss

    radius = TUNED_ADAM.radius if task.name in TASKS else 1
    rate = tune(validation_loss, task.adam_guess, seeds(task), on_all_seeds=True, radius=radius)
    return rate, fmean(validation_loss(rate, seed) for seed in seeds(task))


def shortest(task: Task, contender: Contender, loss: float, folder: Path) -> Search:
    """Find it by bisection. Each length is a separate run, with its own warm-up and decay."""
    results, losses = Results(folder, contender.name), {}

    def suffices(steps: int) -> bool:
        trainer = functools.cache(lambda: Trainer(replace(task, steps=steps), contender.make))
        keys = [Key(f"{task.name}, {steps} steps", None, seed) for seed in seeds(task)]
        for key in keys:
            if key not in results.outcomes:
                results.add(key, trainer().run(key.seed))
        losses[steps] = fmean(results.outcomes[key].validation_loss for key in keys)
        return losses[steps] <= loss

    *shorter, whole = lengths(task)
    place = bisect.bisect_left(shorter, True, key=suffices)
    if place < len(shorter):
        return Search(losses, shorter[place])
    return Search(losses, whole if suffices(whole) else None)
