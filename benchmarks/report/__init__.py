"""Writes each suite's tables and pictures from its stored runs."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.report import pictures, tables, whole
from benchmarks.runner import Runner
from benchmarks.store import Store

INTRODUCTION = """\
Written by `python -m benchmarks report` from the runs in this folder. Lower is better. A figure is
that of the weights that the script ends with, as the mean of the seeds ± their standard deviation.
In brackets, a loss has its job's metric and a metric has its loss, if the run recorded it. † marks
a job on which a run gave a `TrainingWarning`, and "–" one that was not measured."""

REPORTS = {
    "whole": whole.sections,
    "recipes": tables.of_recipes,
    "ladder": tables.of_ladder,
    "pretrained": tables.of_pretrained,
    "quality": tables.of_quality,
    "everyday": tables.of_everyday,
}


def write(folder: Path) -> Iterator[Path]:
    """Yields each file that it has written. A suite without any runs gets none."""
    for suite, sections in REPORTS.items():
        runner = Runner(Store(folder / suite))
        if runner.store.runs:
            body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections(runner).items())
            path = folder / suite / "table.md"
            path.write_text(f"# The suite `{suite}`\n\n{INTRODUCTION}\n{body}", "utf-8")
            yield path
            if suite == "ladder":
                pictures.trend(runner).savefig(path := folder / suite / "trend.png", dpi=110)
                yield path
