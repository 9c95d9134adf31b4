"""The sections of each suite's table.md, by their titles."""

import math
import statistics
from collections.abc import Iterable, Sequence

from benchmarks import contenders as c
from benchmarks.job import Contender, Job
from benchmarks.jobs import everyday, ladder, pretrained, quality, recipes
from benchmarks.jobs.everyday.generator import SCRIPTS, Draw
from benchmarks.markdown import table
from benchmarks.report import cells
from benchmarks.report.cells import MISSING
from benchmarks.runner import SUSPICIOUS, Runner


def of_recipes(runner: Runner) -> dict[str, str]:
    def row(job: Job) -> list[str]:
        published, *ours = (runner.figure(job, contender) for contender in job.contenders)
        shown = (cells.score(own) + cells.verdict(own, published) for own in ours)
        facts = cells.name(job), job.description, recipes.RECIPES[job.name].metric
        return [*facts, cells.score(published), *shown]

    header = ["Job", "Source", "Metric", "As published", "Only the class changed", "AdaAdam()"]
    return {
        "Summary": _verdicts(runner, cells.by_purpose(recipes.JOBS)),
        "Recipes": table(header, map(row, recipes.JOBS)),
    }


def of_ladder(runner: Runner) -> dict[str, str]:
    return {
        "Test loss over AdamW's": _ratios(runner, ladder.JOBS, with_verdicts=True),
        "Tuned rates, and the highest of ours": _rates(runner, ladder.JOBS),
    }


def of_pretrained(runner: Runner) -> dict[str, str]:
    jobs = pretrained.JOBS
    return {"Test loss over AdamW's": _ratios(runner, jobs), "Tuned rates": _rates(runner, jobs)}


def of_quality(runner: Runner) -> dict[str, str]:
    return {
        "Summary": _summary(runner, cells.by_purpose(quality.JOBS)),
        "Test loss over tuned Adam's": _ratios(runner, quality.JOBS),
        "Tuned rates": _rates(runner, quality.JOBS),
    }


def of_everyday(runner: Runner) -> dict[str, str]:
    named, own = everyday.NAMED, (c.ADAM, c.ADA_ADAM, c.ADA_SOAP, *c.WITH_RATES)
    fresh = {j: Draw.numbered(int(j.name)) for j in everyday.FRESH if runner.figure(j, c.ADAM)}
    groups = {
        "Named": named,
        "Named, set aside": [job for job in named if job.set_aside],
        "Named, open-ended": [job for job in named if job.name in everyday.OPEN_ENDED],
        "Random": list(fresh),
        "Random, as in tutorials": [job for job in fresh if fresh[job].script != "steps"],
        "Random, classifiers": [job for job in fresh if fresh[job].examples.has_classes],
        "Random, regressions": [job for job in fresh if not fresh[job].examples.has_classes],
        **{f"Random, {kind}": [j for j in fresh if fresh[j].script == kind] for kind in SCRIPTS},
    }

    def cell(job: Job, contender: Contender) -> str:
        figure, ratio = runner.figure(job, contender), runner.ratio(job, contender)
        if not (figure and ratio) or contender is c.ADAM:
            return cells.score(figure)
        return cells.number(ratio) + cells.beside(figure) + cells.warned(figure)

    def rows(jobs: Iterable[Job]) -> str:
        lines = (
            [cells.name(j), j.description, j.backend, *(cell(j, o) for o in own)] for j in jobs
        )
        return table(["Job", "What it is", "Backend", *(o.label for o in own)], lines)

    return {
        "Summary": _summary(runner, groups),
        "Named jobs: Adam's loss, and ours over it": rows(named),
        "Random jobs: the same": rows(fresh),
    }


# What the suites' tables are made of.


def _summary(runner: Runner, groups: dict[str, list[Job]]) -> str:
    rows, limits = [], (1.05, SUSPICIOUS, 1.5)
    for title, jobs in groups.items():
        for contender in _contenders(jobs)[1:]:
            own = [job for job in jobs if contender in job.contenders]
            if ratios := [ratio for job in own if (ratio := runner.ratio(job, contender))]:
                above = (str(sum(ratio > limit for ratio in ratios)) for limit in limits)
                warned = sum(bool(cells.warned(runner.figure(job, contender))) for job in own)
                figures = cells.number(statistics.median(ratios)), cells.number(max(ratios)), *above
                counted, means = f"{len(ratios)} of {len(own)}", _metrics(runner, own, contender)
                rows.append([title, contender.label, counted, *figures, str(warned), means])
    header = ["Jobs", "Optimizer", "Measured", "Median", "Worst", *(f"Above {x:g}" for x in limits)]
    return table([*header, "Warned", "Mean metric, and the peer's"], rows)


def _metrics(runner: Runner, jobs: list[Job], contender: Contender) -> str:
    """It covers the jobs on which both have a metric, on the same seeds."""
    pairs = filter(None, (runner.pair(job, contender) for job in jobs))
    means = [[figure.mean_of("beside") for figure in pair] for pair in pairs]
    known = zip(*(pair for pair in means if math.isfinite(sum(pair))), strict=True)
    return ", ".join(f"{statistics.fmean(column):.2f}" for column in known) or MISSING


def _verdicts(runner: Runner, groups: dict[str, list[Job]]) -> str:
    rows, words = [], ("ahead", "level", "behind")
    for title, jobs in groups.items():
        for contender in (c.CLASS_CHANGED, c.ADA_ADAM):
            pairs = filter(None, (runner.pair(job, contender) for job in jobs))
            found = [own.verdict(unit) for own, unit in pairs]
            counts = (str(found.count(word)) for word in words)
            rows.append([title, contender.label, f"{len(found)} of {len(jobs)}", *counts])
    return table(["Jobs", "Way", "Measured", *map(str.title, words)], rows)


def _ratios(runner: Runner, jobs: Sequence[Job], with_verdicts: bool = False) -> str:
    first, *others = _contenders(jobs)

    def row(job: Job) -> list[str]:
        unit = runner.figure(job, first)
        figures = (runner.figure(job, contender) if unit else None for contender in others)
        shown = (
            cells.score(own, unit.mean if unit else 1) + cells.verdict(own, unit) * with_verdicts
            for own in figures
        )
        return [cells.name(job), cells.score(unit), *shown]

    return table(["Job", f"{first.label}: its loss", *(o.label for o in others)], map(row, jobs))


def _rates(runner: Runner, jobs: Sequence[Job]) -> str:
    def rate(job: Job, contender: Contender) -> str:
        figure = runner.figure(job, contender)
        value = figure.rate or figure.mean_of("peak_rate") if figure else math.nan
        return MISSING if math.isnan(value) else f"{value:.3g}"

    shown = [o for o in _contenders(jobs) if any(rate(job, o) != MISSING for job in jobs)]
    rows = ([job.name, job.description, *(rate(job, o) for o in shown)] for job in jobs)
    return table(["Job", "What it is", *(contender.label for contender in shown)], rows)


def _contenders(jobs: Sequence[Job]) -> list[Contender]:
    return list(dict.fromkeys(contender for job in jobs for contender in job.contenders))
