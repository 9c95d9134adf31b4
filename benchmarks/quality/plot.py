"""The ratios as a picture: a row for each optimizer, and a mark for each task."""

from pathlib import Path

from benchmarks.data import require_module
from benchmarks.quality.contenders import COMPARED
from benchmarks.quality.scores import Scores
from benchmarks.quality.tasks import TASKS

SMALLEST_SHOWN, LARGEST_SHOWN = 0.4, 3.0
TICKS = (0.6, 0.8, 1.0, 1.2, 1.5, 2.0)
ROW_HEIGHT = 0.6


def save_plot(scores: Scores, path: Path) -> None:
    require_module("matplotlib", "matplotlib")
    from matplotlib.figure import Figure

    tasks = list(TASKS.values())
    rows = [c for c in COMPARED if any(scores.ratio(c, task) for task in tasks)] or COMPARED
    figure = Figure(figsize=(7.5, 1 + 0.4 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="0.5", linewidth=1, zorder=0)
    marks = {}
    for row, contender in enumerate(rows):
        if row % 2 == 0:
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=-1)
        for index, task in enumerate(tasks):
            if ratio := scores.ratio(contender, task):
                height = row + ROW_HEIGHT * (index / (len(tasks) - 1) - 0.5)
                label, style = ("Set aside", "C1D") if task.set_aside else ("Development", "C0o")
                (marks[label],) = axes.plot(_shown(ratio.mean), height, style, ms=4)
        if summary := scores.summary(contender, tasks):
            median = _shown(summary.median)
            (marks["Median"],) = axes.plot([median, median], [row - 0.4, row + 0.4], "k")

    axes.set_xscale("log")
    axes.minorticks_off()
    labels = [f"≤ {SMALLEST_SHOWN:g}", *(f"{tick:g}" for tick in TICKS), f"≥ {LARGEST_SHOWN:g}"]
    axes.set_xticks([SMALLEST_SHOWN, *TICKS, LARGEST_SHOWN], labels)
    axes.set_xlim(SMALLEST_SHOWN / 1.05, LARGEST_SHOWN * 1.05)
    axes.set_xlabel("Test loss divided by tuned Adam's (lower is better)")
    axes.set_yticks(range(len(rows)), [contender.label for contender in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    if marks:
        figure.legend(marks.values(), marks, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def _shown(ratio: float) -> float:
    return min(max(ratio, SMALLEST_SHOWN), LARGEST_SHOWN)
