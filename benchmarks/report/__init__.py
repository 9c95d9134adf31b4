"""Writes each suite's tables and pictures from its stored runs."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.report import pictures, tables
from benchmarks.runner import Runner
from benchmarks.store import Store

INTRODUCTION = """\
Written by `python -m benchmarks report` from the runs in this folder. Lower is better. A figure is
the mean of the seeds, ± their standard deviation. † marks a job on which a run gave a
`TrainingWarning`, and "–" one that was not measured."""

REPORTS = {
    "recipes": (tables.of_recipes, None),
    "ladder": (tables.of_ladder, pictures.trend),
    "pretrained": (tables.of_pretrained, None),
    "quality": (tables.of_quality, pictures.ratios),
    "everyday": (tables.of_everyday, None),
    "averages": (tables.of_averages, None),
}


def write(folder: Path) -> Iterator[Path]:
    """Yields each file that it has written. A suite without any runs gets none."""
    for suite, (sections, draw) in REPORTS.items():
        runner = Runner(Store(folder / suite))
        if runner.store.runs:
            body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections(runner).items())
            path = folder / suite / "table.md"
            path.write_text(f"# The suite `{suite}`\n\n{INTRODUCTION}\n{body}", "utf-8")
            yield path
            if draw:
                draw(runner).savefig(path := folder / suite / f"{draw.__name__}.png", dpi=110)
                yield path
