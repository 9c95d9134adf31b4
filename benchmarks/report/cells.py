"""How jobs and figures are written in a table."""

import math

from benchmarks.job import Job
from benchmarks.runner import Figure

MISSING = "–"


def by_purpose(jobs: list[Job]) -> dict[str, list[Job]]:
    aside = [job for job in jobs if job.set_aside]
    return {"Development": [j for j in jobs if j not in aside], "Set aside": aside, "All": jobs}


def name(job: Job) -> str:
    return job.name + " (set aside)" * job.set_aside


def verdict(own: Figure | None, unit: Figure | None) -> str:
    """There is none without a spread, which takes two seeds."""
    word = own.verdict(unit) if own and unit and len(own.runs) > 1 else "level"
    return {"ahead": ", ahead", "level": "", "behind": ", **behind**"}[word]


def warned(figure: Figure | None) -> str:
    return " †" if figure and any(run.warnings for run in figure.runs) else ""


def score(figure: Figure | None, unit: float = 1.0) -> str:
    if figure is None:
        return MISSING
    if diverged := sum(math.isinf(run.score) for run in figure.runs):
        return f"{diverged} diverged"
    mean = figure.mean / unit
    spread = f" ± {number(figure.spread / unit, like=mean)}" * (len(figure.runs) > 1)
    return f"{number(mean)}{spread}{beside(figure)}{warned(figure)}"


def beside(figure: Figure) -> str:
    return "" if math.isnan(value := figure.mean_of("beside")) else f" ({number(value)})"


def number(value: float, like: float | None = None) -> str:
    """With three or four significant digits, or with the decimals that `like` would get."""
    if math.isinf(value):
        return "diverged"
    if like is None and value >= 1e7:
        return f"{value:.3g}"
    exponent = math.floor(math.log10(abs(value if like is None else like) or 1))
    return f"{value:,.{max(0, 3 - exponent) if exponent >= 0 else 2 - exponent}f}"
