"""How soon an optimizer reaches a figure on a whole job, from runs of a few lengths.

Each length is a run of its own, with a whole warm-up and decay. A tuned peer keeps the rate that is
best for its full run.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from benchmarks.job import Contender, Job
from benchmarks.jobs import whole
from benchmarks.runner import Figure, Runner


class Pace(NamedTuple):
    """The seconds that a script spends on compiling and starting, and then on each step."""

    start: float
    step: float

    def seconds(self, figure: Figure) -> float:
        return self.start + self.step * figure.mean_of("steps")


def shortened(runner: Runner, job: Job, contender: Contender) -> list[Figure]:
    """The full run, and then half the epochs again and again, while a target is still in reach.

    A job that overfits can gain from a shorter run, so a full run that misses does not end this.
    """
    full, *peers = (runner.figure(job, each) for each in (contender, *whole.TARGETS))
    if full is None or not all(peers):
        raise KeyError(f"{job.name} lacks a full run.")
    easiest = max(peer.mean for peer in peers if peer)
    figures, epochs = [full], whole.RECIPES[job.name].epochs
    while epochs > 1:
        epochs = math.ceil(epochs / 2)
        figures.append(runner.at(job, replace(contender, epochs=epochs), job.seeds, full.rate))
        if figures[-1].mean > max(easiest, figures[-2].mean):
            break
    return figures


def seconds_to(target: float, figures: Sequence[Figure], pace: Pace) -> float:
    """The time of the shortest run that reaches the target, or infinity if none does.

    Between that run and the next shorter one, the figure is linear in the logarithm of the time.
    """
    runs = sorted((pace.seconds(f), f.mean) for f in figures if math.isfinite(f.mean))
    for (short, missed), (long, reached) in zip([*runs[:1], *runs], runs, strict=False):
        if reached <= target:
            share = (target - reached) / (missed - reached) if missed > target else 0
            return long * (short / long) ** share
    return math.inf


def rates_tried(runner: Runner, job: Job, contender: Contender) -> list[Figure]:
    """The search for a rate as a user would pay for it, with one full run at each rate."""
    return [
        Figure([run], key.rate)
        for key, run in runner.store.runs.items()
        if key._replace(rate=None) == (contender.name, job.name, 0, None, None)
    ]
