"""The results as Markdown."""

import math
from collections.abc import Sequence

from benchmarks.markdown import table
from benchmarks.quality.contenders import (
    ADA_SOAP,
    COMPARED,
    CONTENDERS,
    SHORT_SOAP,
    TUNED_ADAM,
    TUNED_MUON,
    TUNED_SOAP,
)
from benchmarks.quality.scores import GROUPS, Score, Scores, Summary
from benchmarks.quality.tasks import DEVELOPMENT, SET_ASIDE, TASKS, Task

MISSING = "–"
LABELS = [contender.label for contender in COMPARED]

INTRODUCTION = """\
# Quality benchmark

Written by `python -m benchmarks.quality --report` from the raw runs in this folder.

Tuned Adam's figure is its test loss at the end of the run. Every other figure is a test loss
divided by that one, so lower is better. Each is the mean of {seeds} seeds ± their standard
deviation. Tuned rates were chosen on a validation split. A run has diverged if its loss is not
finite or its validation loss ends above the untrained model's. "{missing}" means not measured."""


def markdown(scores: Scores) -> str:
    sections = {
        "Development tasks": _losses(scores, DEVELOPMENT),
        "Tasks set aside": _losses(scores, SET_ASIDE),
        "Median and worst ratio": _summaries(scores),
        "AdaSOAP and the matrix peers": _against_matrix_peers(scores),
        "Tasks and tuned rates": _tasks(scores),
    }
    introduction = INTRODUCTION.format(seeds=len(scores.seeds), missing=MISSING)
    body = "".join(f"\n## {title}\n\n{table}\n" for title, table in sections.items())
    return f"{introduction}\n{body}"


def _losses(scores: Scores, tasks: Sequence[Task]) -> str:
    rows = (
        [
            task.name,
            _score(scores.loss(TUNED_ADAM, task)),
            _rate(scores.loss(TUNED_ADAM, task)),
            *(_score(scores.ratio(contender, task)) for contender in COMPARED),
        ]
        for task in tasks
    )
    return table(["Task", "Tuned Adam's loss", "Its rate", *LABELS], rows)


def _summaries(scores: Scores) -> str:
    rows = (
        [
            f"{group}, {statistic}",
            *(_statistic(scores.summary(contender, tasks), statistic) for contender in COMPARED),
        ]
        for group, tasks in GROUPS.items()
        for statistic in Summary._fields
    )
    return table(["Tasks", *LABELS], rows)


def _against_matrix_peers(scores: Scores) -> str:
    def row(group: str, tasks: Sequence[Task]) -> list[str]:
        over_peers = scores.summary(ADA_SOAP, tasks, best_of=(TUNED_SOAP, TUNED_MUON))
        short = [ratio.mean for task in tasks if (ratio := scores.ratio(SHORT_SOAP, task))]
        matched = f"{sum(ratio <= 1 for ratio in short)} of {len(short)}" if short else MISSING
        return [group, *(_statistic(over_peers, name) for name in Summary._fields), matched]

    header = ["Tasks", "Over the better of SOAP and Muon, median", "Worst"]
    header.append("At or below tuned Adam with 0.7 of the steps")
    return table(header, (row(group, tasks) for group, tasks in GROUPS.items()))


def _tasks(scores: Scores) -> str:
    tuned = [contender for contender in CONTENDERS.values() if contender.guess is not None]
    rows = (
        [
            task.name,
            task.description,
            f"{task.batch_size:,}",
            f"{task.steps:,}",
            *(_rate(scores.loss(contender, task)) for contender in tuned),
        ]
        for task in TASKS.values()
    )
    return table(["Task", "Model and data", "Batch", "Steps", *(c.label for c in tuned)], rows)


def _decimals(value: float) -> int:
    """Enough for three or four significant digits."""
    exponent = math.floor(math.log10(value))
    return max(0, 3 - exponent) if exponent >= 0 else 2 - exponent


def _score(score: Score | None) -> str:
    if score is None:
        return MISSING
    if score.diverged_runs:
        return f"{score.diverged_runs} diverged"
    decimals = _decimals(score.mean)
    return f"{score.mean:,.{decimals}f} ± {score.spread:,.{decimals}f}"


def _rate(score: Score | None) -> str:
    return MISSING if score is None else f"{score.rate:g}"


def _statistic(summary: Summary | None, statistic: str) -> str:
    if summary is None:
        return MISSING
    value = getattr(summary, statistic)
    return "diverged" if math.isinf(value) else f"{value:,.{_decimals(value)}f}"
