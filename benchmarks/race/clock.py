"""The seconds that a run takes: those of its first step, which compiles, and of any other."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax

from benchmarks.quality.contenders import Contender
from benchmarks.quality.runner import Step, Trainer
from benchmarks.quality.tasks import Task

# Steps are timed until the run ends or this time is up. 40 steps include two refreshes of AdaSOAP.
SECONDS, FEWEST_STEPS = 20.0, 40


class Cost(NamedTuple):
    first_step: float
    step: float

    def of_run(self, steps: int) -> float:
        return self.first_step + (steps - 1) * self.step


def costs(task: Task, rates: Mapping[Contender, float | None]) -> dict[str, Cost]:
    """Return each contender's cost. They step in turn, so that a drift in speed affects all."""
    runs = {c.name: Trainer(task, c.make).steps(0, rate) for c, rate in rates.items()}
    first = {name: _timed(run) for name, run in runs.items()}
    spent, done = dict.fromkeys(runs, 0.0), 0
    while done + 1 < task.steps and (done < FEWEST_STEPS or sum(spent.values()) < SECONDS):
        for name, run in runs.items():
            spent[name] += _timed(run)
        done += 1
    return {name: Cost(first[name], spent[name] / done) for name in runs}


def _timed(run: Iterator[Step]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(next(run).state)
    return time.perf_counter() - start
