"""The sections of each suite's table.md, by their titles."""

import math
import statistics
from collections.abc import Sequence

from benchmarks import contenders as c
from benchmarks.job import Contender, Job
from benchmarks.jobs import averages, everyday, ladder, pretrained, quality, recipes
from benchmarks.markdown import table
from benchmarks.runner import SUSPICIOUS, Figure, Runner

MISSING = "–"


def of_recipes(runner: Runner) -> dict[str, str]:
    def row(job: Job) -> list[str]:
        published, *ours = (runner.figure(job, contender) for contender in job.contenders)
        cells = (_score(own) + _verdict(own, published) for own in ours)
        return [
            _name(job),
            job.description,
            recipes.RECIPES[job.name].metric,
            _score(published),
            *cells,
        ]

    header = ["Job", "Source", "Metric", "As published", "Only the class changed", "AdaAdam()"]
    return {
        "Summary": _verdicts(runner, _by_purpose(recipes.JOBS)),
        "Recipes": table(header, map(row, recipes.JOBS)),
    }


def of_ladder(runner: Runner) -> dict[str, str]:
    groups = {
        name: [job for rung, job in ladder.RUNGS.items() if rung.initializer == name]
        for name in ladder.INITIALIZERS
    }
    return {
        "Summary": _summary(runner, groups),
        "Test loss over AdamW's": _ratios(runner, ladder.JOBS, with_verdicts=True),
        "Tuned rates, and the highest of ours": _rates(runner, ladder.JOBS),
    }


def of_pretrained(runner: Runner) -> dict[str, str]:
    jobs = pretrained.JOBS
    return {"Test loss over AdamW's": _ratios(runner, jobs), "Tuned rates": _rates(runner, jobs)}


def of_quality(runner: Runner) -> dict[str, str]:
    def against_matrix_peers(group: str, jobs: list[Job]) -> list[str]:
        contenders = c.ADA_SOAP, c.TUNED_SOAP, c.TUNED_MUON, c.SHORT_SOAP
        rows = [
            [runner.ratio(job, contender) or math.nan for contender in contenders] for job in jobs
        ]
        if any(math.isnan(ratio) for row in rows for ratio in row):
            return [group, *[MISSING] * 3]
        ratios = [ours / min(soap, muon) for ours, soap, muon, _ in rows]
        matched = f"{sum(short <= 1 for *_, short in rows)} of {len(rows)}"
        return [group, _number(statistics.median(ratios)), _number(max(ratios)), matched]

    groups = _by_purpose(quality.JOBS)
    header = ["Jobs", "Over the better of SOAP and Muon, median", "Worst"]
    header.append("At or below tuned Adam with 0.7 of the steps")
    return {
        "Summary": _summary(runner, groups),
        "Test loss over tuned Adam's": _ratios(runner, quality.JOBS),
        "AdaSOAP and the matrix peers": table(
            header, map(against_matrix_peers, groups, groups.values())
        ),
        "Tuned rates": _rates(runner, quality.JOBS),
    }


def of_everyday(runner: Runner) -> dict[str, str]:
    named, ours = everyday.NAMED, (c.ADA_ADAM, c.ADA_SOAP)
    fresh = [job for job in everyday.FRESH if runner.figure(job, c.ADAM)]
    behind = [job for job in fresh if any((runner.ratio(job, o) or 0) > SUSPICIOUS for o in ours)]
    groups = {
        "Named": named,
        "Named, set aside": [job for job in named if job.set_aside],
        "Named, open-ended": [job for job in named if job.name in everyday.OPEN_ENDED],
        "Random": fresh,
        **{f"Random, {b}": [j for j in fresh if j.backend == b] for b in ("tensorflow", "jax")},
    }

    def rows(jobs: list[Job]) -> str:
        def cell(job: Job, contender: Contender) -> str:
            figure, ratio = runner.figure(job, contender), runner.ratio(job, contender)
            return f"{_number(ratio)}{_warned(figure)}" if figure and ratio else MISSING

        lines = ([_name(j), j.description, j.backend, *(cell(j, o) for o in ours)] for j in jobs)
        return table(["Job", "What it is", "Backend", *(o.label for o in ours)], lines)

    return {
        "Summary": _summary(runner, groups),
        "Named jobs: the best validation loss over Adam's": rows(named),
        f"Random jobs on which ours are above {SUSPICIOUS:.2f}": rows(behind),
    }


def of_averages(runner: Runner) -> dict[str, str]:
    def row(label: str) -> list[str]:
        jobs = [job for job in averages.JOBS if job.description == label]
        ratios = [f.mean for job in jobs if (f := runner.figure(job, averages.ENDLESS))]
        cells = (f"{of(ratios):.2f}" if ratios else MISSING for of in (statistics.median, min, max))
        return [label, f"{len(ratios)} of {len(jobs)}", *cells]

    header = ["BatchNorm's statistics are", "Measured", "Median", "Best", "Worst"]
    title = "The averaged weights' best validation loss over that of the last weights"
    return {title: table(header, map(row, averages.CHOICES.values()))}


# What the suites' tables are made of.


def _summary(runner: Runner, groups: dict[str, list[Job]]) -> str:
    rows, limits = [], (1.05, SUSPICIOUS, 1.5)
    for title, jobs in groups.items():
        for contender in _contenders(jobs)[1:]:
            own = [job for job in jobs if contender in job.contenders]
            if ratios := [ratio for job in own if (ratio := runner.ratio(job, contender))]:
                above = (str(sum(ratio > limit for ratio in ratios)) for limit in limits)
                warned = sum(bool(_warned(runner.figure(job, contender))) for job in own)
                figures = _number(statistics.median(ratios)), _number(max(ratios)), *above
                rows.append(
                    [title, contender.label, f"{len(ratios)} of {len(own)}", *figures, str(warned)]
                )
    header = ["Jobs", "Optimizer", "Measured", "Median", "Worst"]
    return table([*header, *(f"Above {limit:g}" for limit in limits), "Warned"], rows)


def _verdicts(runner: Runner, groups: dict[str, list[Job]]) -> str:
    rows, words = [], ("ahead", "level", "behind")
    for title, jobs in groups.items():
        for contender, label in (
            (c.CLASS_CHANGED, "Only the class changed"),
            (c.ADA_ADAM, "AdaAdam()"),
        ):
            pairs = [(runner.figure(job, contender), runner.figure(job, c.ADAM)) for job in jobs]
            found = [own.beside(unit) for own, unit in pairs if own and unit]
            counts = (str(found.count(word)) for word in words)
            rows.append([title, label, f"{len(found)} of {len(jobs)}", *counts])
    return table(["Jobs", "Way", "Measured", *map(str.title, words)], rows)


def _ratios(runner: Runner, jobs: Sequence[Job], with_verdicts: bool = False) -> str:
    first, *others = _contenders(jobs)

    def row(job: Job) -> list[str]:
        unit = runner.figure(job, first)
        figures = (runner.figure(job, contender) if unit else None for contender in others)
        cells = (
            _score(own, unit.mean if unit else 1) + _verdict(own, unit) * with_verdicts
            for own in figures
        )
        return [_name(job), _score(unit), *cells]

    return table(["Job", f"{first.label}: its loss", *(o.label for o in others)], map(row, jobs))


def _rates(runner: Runner, jobs: Sequence[Job]) -> str:
    def rate(job: Job, contender: Contender) -> str:
        figure = runner.figure(job, contender)
        return f"{value:.3g}" if figure and (value := figure.rate or figure.peak_rate) else MISSING

    shown = [o for o in _contenders(jobs) if any(rate(job, o) != MISSING for job in jobs)]
    rows = ([job.name, job.description, *(rate(job, o) for o in shown)] for job in jobs)
    return table(["Job", "What it is", *(contender.label for contender in shown)], rows)


def _contenders(jobs: Sequence[Job]) -> list[Contender]:
    return list(dict.fromkeys(contender for job in jobs for contender in job.contenders))


def _by_purpose(jobs: list[Job]) -> dict[str, list[Job]]:
    aside = [job for job in jobs if job.set_aside]
    return {"Development": [j for j in jobs if j not in aside], "Set aside": aside, "All": jobs}


def _name(job: Job) -> str:
    return job.name + " (set aside)" * job.set_aside


def _verdict(own: Figure | None, unit: Figure | None) -> str:
    word = own.beside(unit) if own and unit else "level"
    return {"ahead": ", ahead", "level": "", "behind": ", **behind**"}[word]


def _warned(figure: Figure | None) -> str:
    return " †" if figure and any(run.warnings for run in figure.runs) else ""


def _score(figure: Figure | None, unit: float = 1.0) -> str:
    if figure is None:
        return MISSING
    if diverged := sum(math.isinf(run.score) for run in figure.runs):
        return f"{diverged} diverged"
    mean = figure.mean / unit
    return f"{_number(mean)} ± {_number(figure.spread / unit, like=mean)}{_warned(figure)}"


def _number(value: float, like: float | None = None) -> str:
    """With three or four significant digits, or with the decimals that `like` would get."""
    if math.isinf(value):
        return "diverged"
    exponent = math.floor(math.log10(abs(value if like is None else like) or 1))
    return f"{value:,.{max(0, 3 - exponent) if exponent >= 0 else 2 - exponent}f}"
