"""Turns raw runs into each optimizer's test loss on each task, and its ratio to tuned Adam's."""

import contextlib
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.quality.contenders import CONTENDERS, TUNED_ADAM, Contender, Figure, measure
from benchmarks.quality.results import Results
from benchmarks.quality.tasks import DEVELOPMENT, SET_ASIDE, TASKS, Task
from benchmarks.quality.tuning import TuningFailed

GROUPS = {"Development": DEVELOPMENT, "Set aside": SET_ASIDE, "All": DEVELOPMENT + SET_ASIDE}


class Score(NamedTuple):
    """The mean test loss of the seeds, infinite if one diverged, and its standard deviation."""

    mean: float
    spread: float
    diverged_runs: int
    rate: float | None

    @classmethod
    def of(cls, figure: Figure) -> "Score":
        losses = [outcome.test_loss for outcome in figure.outcomes]
        diverged = sum(outcome.diverged for outcome in figure.outcomes)
        spread = statistics.stdev(losses) if len(losses) > 1 and not diverged else 0.0
        return cls(
            math.inf if diverged else statistics.fmean(losses), spread, diverged, figure.rate
        )


class Summary(NamedTuple):
    """The summary of one optimizer's ratios on a group of tasks."""

    median: float
    worst: float


class Scores:
    """The scores in a folder of results. Whatever rests on a missing run is None."""

    def __init__(self, folder: Path, seeds: Sequence[int]) -> None:
        self.seeds = seeds
        self._scores: dict[tuple[str, str], Score] = {}
        for contender in CONTENDERS.values():
            look_up = Results(folder, contender.name).outcomes.__getitem__
            for task in TASKS.values():
                # The tuning is replayed on the record, so an unfinished search gives no score.
                with contextlib.suppress(KeyError, TuningFailed):
                    figure = measure(contender, task, seeds, look_up)
                    self._scores[contender.name, task.name] = Score.of(figure)

    def loss(self, contender: Contender, task: Task) -> Score | None:
        return self._scores.get((contender.name, task.name))

    def ratio(
        self, contender: Contender, task: Task, best_of: Sequence[Contender] = (TUNED_ADAM,)
    ) -> Score | None:
        """The score in units of the lowest mean loss among these peers."""
        score = self.loss(contender, task)
        units = [unit.mean for peer in best_of if (unit := self.loss(peer, task))]
        if score is None or len(units) < len(best_of):
            return None
        return score._replace(mean=score.mean / min(units), spread=score.spread / min(units))

    def summary(
        self,
        contender: Contender,
        tasks: Sequence[Task],
        best_of: Sequence[Contender] = (TUNED_ADAM,),
    ) -> Summary | None:
        ratios = [ratio.mean for task in tasks if (ratio := self.ratio(contender, task, best_of))]
        if len(ratios) < len(tasks):
            return None
        return Summary(statistics.median(ratios), max(ratios))
