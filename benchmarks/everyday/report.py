"""The results as Markdown."""

import contextlib
import statistics
from collections.abc import Sequence
from pathlib import Path

from benchmarks.everyday import generator, named
from benchmarks.everyday.contenders import COMPARED, SUSPICIOUS, Contender, Figure, counts, measure
from benchmarks.everyday.results import Results, Run
from benchmarks.everyday.script import BACKENDS, Job
from benchmarks.markdown import table

MISSING = "–"
OURS = [contender for contender in COMPARED if not contender.peer]
INTRODUCTION = f"""\
# Everyday benchmark

Written by `python -m benchmarks.everyday --report` from the raw runs in this folder.

A figure is the best validation loss divided by that of `Adam()`, so lower is better. † marks a job
on which a run gave a `TrainingWarning`, and "{MISSING}" one that was not measured."""

Figures = dict[Job, dict[Contender, Figure]]


def write(folder: Path) -> str:
    """Write table.md, and return its text."""
    stored = {backend: Results(folder, backend) for backend in BACKENDS}
    by_name, fresh = (figures(j, stored) for j in (named.JOBS, generator.jobs(generator.FRESH)))
    groups = {
        "Named": by_name,
        "Named, set aside": {job: row for job, row in by_name.items() if not job.development},
        "Named, open-ended": {job: by_name[job] for job in named.OPEN_ENDED if job in by_name},
        "Random": fresh,
        **{
            f"Random, {b}": {j: row for j, row in fresh.items() if j.backend == b} for b in BACKENDS
        },
    }
    behind = {
        job: row
        for job, row in fresh.items()
        if any(row[contender].ratio > SUSPICIOUS for contender in OURS if contender in row)
    }
    sections = {
        "Summary": _summary(groups),
        "Named jobs": _jobs(by_name),
        f"Random jobs on which ours are above {SUSPICIOUS:.2f}": _jobs(behind),
    }
    text = INTRODUCTION + "\n" + "".join(f"\n## {t}\n\n{body}\n" for t, body in sections.items())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(text, encoding="utf-8")
    return text


def figures(jobs: Sequence[Job], stored: dict[str, Results]) -> Figures:
    """Return the figures of the jobs that count. One that needs a missing run is left out."""
    found: Figures = {}
    for job in jobs:

        def look_up(contender: Contender, seed: int, job: Job = job) -> Run:
            return stored[job.backend].runs[contender.name, job.name, seed]

        with contextlib.suppress(KeyError):
            if counts(job, look_up):
                found[job] = {}
                for contender in COMPARED:
                    with contextlib.suppress(KeyError):
                        found[job][contender] = measure(contender, job, look_up)
    return found


def _summary(groups: dict[str, Figures]) -> str:
    rows = []
    for title, group in groups.items():
        for contender in COMPARED:
            measured = [row[contender] for row in group.values() if contender in row]
            if ratios := [figure.ratio for figure in measured]:
                rows.append(
                    [
                        *(title, contender.label, f"{len(ratios)} of {len(group)}"),
                        f"{statistics.median(ratios):.3f}",
                        *(str(sum(r > limit for r in ratios)) for limit in (1.05, SUSPICIOUS, 1.5)),
                        f"{max(ratios):.2f}",
                        str(sum(bool(figure.warnings) for figure in measured)),
                    ]
                )
    above = ["Above 1.05", f"Above {SUSPICIOUS:.2f}", "Above 1.5"]
    return table(["Jobs", "Optimizer", "Measured", "Median", *above, "Worst", "Warned"], rows)


def _jobs(group: Figures) -> str:
    def cell(figure: Figure | None) -> str:
        return MISSING if figure is None else f"{figure.ratio:.3g}" + " †" * bool(figure.warnings)

    rows = (
        [
            job.name + " (development)" * job.development,
            *(job.description, job.backend),
            *(cell(row.get(contender)) for contender in OURS),
        ]
        for job, row in group.items()
    )
    return table(["Job", "What it is", "Backend", *(contender.label for contender in OURS)], rows)
