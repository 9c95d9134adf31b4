"""What `AdaAdam()` is meant to achieve, checked on a group of tasks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from benchmarks.quality.contenders import ADA_ADAM, DEFAULT_ADAM, PRODIGY, SCHEDULE_FREE, Contender
from benchmarks.quality.scores import Scores
from benchmarks.quality.tasks import Task

MEDIAN_LIMIT = 1.00
WORST_LIMIT = 1.15


class Verdict(NamedTuple):
    met: bool
    evidence: str


def _at_most(statistic: str, limit: float, scores: Scores, tasks: Sequence[Task]) -> Verdict | None:
    summary = scores.summary(ADA_ADAM, tasks)
    if summary is None:
        return None
    value = getattr(summary, statistic)
    return Verdict(value <= limit, f"{value:.3f}")


def _ahead(
    statistic: str, peer: Contender, scores: Scores, tasks: Sequence[Task]
) -> Verdict | None:
    summaries = scores.summary(ADA_ADAM, tasks), scores.summary(peer, tasks)
    if None in summaries:
        return None
    ours, theirs = (getattr(summary, statistic) for summary in summaries)
    return Verdict(ours < theirs, f"{ours:.3f} against {theirs:.3f}")


def _no_worse_than_default_adam(scores: Scores, tasks: Sequence[Task]) -> Verdict | None:
    behind = []
    for task in tasks:
        ours, theirs = scores.loss(ADA_ADAM, task), scores.loss(DEFAULT_ADAM, task)
        if ours is None or theirs is None:
            return None
        if ours.mean > theirs.mean + max(ours.spread, theirs.spread):
            behind.append(task.name)
    return Verdict(not behind, ", ".join(behind))


def _never_diverges(scores: Scores, tasks: Sequence[Task]) -> Verdict | None:
    diverged = []
    for task in tasks:
        score = scores.loss(ADA_ADAM, task)
        if score is None:
            return None
        if score.diverged_runs:
            diverged.append(task.name)
    return Verdict(not diverged, ", ".join(diverged))


# A check gives None while a run that it needs is missing.
TARGETS: dict[str, Callable[[Scores, Sequence[Task]], Verdict | None]] = {
    f"Median ratio at most {MEDIAN_LIMIT:.2f}": partial(_at_most, "median", MEDIAN_LIMIT),
    f"Worst ratio at most {WORST_LIMIT:.2f}": partial(_at_most, "worst", WORST_LIMIT),
    "Never behind Adam() by more than the larger spread": _no_worse_than_default_adam,
    "Ahead of Prodigy in the median": partial(_ahead, "median", PRODIGY),
    "Ahead of Prodigy in the worst case": partial(_ahead, "worst", PRODIGY),
    "Ahead of Schedule-Free in the median": partial(_ahead, "median", SCHEDULE_FREE),
    "Ahead of Schedule-Free in the worst case": partial(_ahead, "worst", SCHEDULE_FREE),
    "No diverged run": _never_diverges,
}
