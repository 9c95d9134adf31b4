"""The tasks, and a timed run of each optimizer on them."""

import functools
import json
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks import data
from benchmarks.quality import models
from benchmarks.quality.contenders import ADA_ADAM, ADA_SOAP, TUNED_ADAM, Contender, measure
from benchmarks.quality.results import FOLDER as QUALITY
from benchmarks.quality.results import Key, Results
from benchmarks.quality.runner import Step, Trainer
from benchmarks.quality.tasks import TASKS, Task
from benchmarks.quality.tuning import tune

FOLDER = Path(__file__).parent / "results"
SEED, POINTS = 0, 20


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


class Curve(NamedTuple):
    """The validation loss after so many seconds of steps, and the test loss at the end."""

    seconds: list[float]
    losses: list[float]
    test_loss: float
    rate: float | None


def race(task: Task, folder: Path) -> dict[str, Curve]:
    """The curves by label, tuned Adam's first. They are stored together or not at all."""
    path = folder / f"{task.name}.json"
    if not path.exists():
        rates = {TUNED_ADAM: tuned_rate(task, folder), ADA_ADAM: None, ADA_SOAP: None}
        curves = {c.label: timed(task, c, rate)._asdict() for c, rate in rates.items()}
        path.write_text(json.dumps(curves) + "\n", encoding="utf-8")
    stored = json.loads(path.read_text(encoding="utf-8"))
    return {label: Curve(**curve) for label, curve in stored.items()}


def tuned_rate(task: Task, folder: Path) -> float:
    results = Results(folder, TUNED_ADAM.name)
    trainer = functools.cache(lambda: Trainer(task, TUNED_ADAM.make))

    def validation_loss(rate: float, seed: int) -> float:
        if (key := Key(task.name, rate, seed)) not in results.outcomes:
            results.add(key, trainer().run(seed, rate))
        return results.outcomes[key].validation_loss

    return tune(validation_loss, first_guess(task), [SEED], on_all_seeds=False, radius=1)


def first_guess(task: Task) -> float:
    """The quality benchmark's rate, if it has one. A narrow search might stop at a local best."""
    if task.name not in TASKS:
        return task.adam_guess
    stored = Results(QUALITY, TUNED_ADAM.name).outcomes
    return measure(TUNED_ADAM, task, range(3), stored.__getitem__).rate or task.adam_guess


def timed(task: Task, contender: Contender, rate: float | None) -> Curve:
    """The clock starts after the first step, which compiles, and stands still for evaluations."""
    trainer = Trainer(task, contender.make)
    marks = {round(task.steps * point / POINTS) for point in range(1, POINTS + 1)}
    seconds, losses, spent, since = [], [], 0.0, 0.0

    def on_step(step: Step) -> None:
        nonlocal spent, since
        if step.number == 1 or step.number in marks:
            jax.block_until_ready(step.state)
            if step.number > 1:
                spent += time.perf_counter() - since
                seconds.append(round(spent, 4))
                losses.append(trainer.validation_loss(step.state))
            since = time.perf_counter()

    return Curve(seconds, losses, trainer.run(SEED, rate, on_step).test_loss, rate)
