"""The pictures of the suites that have one."""

import statistics
from typing import Any

from benchmarks.contenders import ADA_ADAM, TUNED_ADAMW
from benchmarks.data import require_module
from benchmarks.jobs import ladder, quality
from benchmarks.runner import Runner

SMALLEST_SHOWN, LARGEST_SHOWN = 0.4, 3.0
TICKS = 0.6, 0.8, 1.0, 1.2, 1.5, 2.0


def blank(width: float, height: float) -> Any:
    require_module("matplotlib", "matplotlib")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def ratios(runner: Runner) -> Any:
    """A row for each optimizer, and a mark for each quality task."""
    jobs, rows, marks = quality.JOBS, quality.CONTENDERS[1:], {}
    axes = (figure := blank(7.5, 1 + 0.4 * len(rows))).subplots()
    axes.axvline(1, color="0.5", linewidth=1, zorder=0)
    for row, contender in enumerate(rows):
        axes.axhspan(row - 0.5, row + 0.5, color="1" if row % 2 else "0.95", zorder=-1)
        shown = []
        for index, job in enumerate(jobs):
            if ratio := runner.ratio(job, contender):
                shown.append(min(max(ratio, SMALLEST_SHOWN), LARGEST_SHOWN))
                height = row + 0.6 * (index / (len(jobs) - 1) - 0.5)
                label, style = ("Set aside", "C1D") if job.set_aside else ("Development", "C0o")
                (marks[label],) = axes.plot(shown[-1], height, style, ms=4)
        if len(shown) == len(jobs):
            (marks["Median"],) = axes.plot(
                [statistics.median(shown)] * 2, [row - 0.4, row + 0.4], "k"
            )
    axes.set(xscale="log", xlim=(SMALLEST_SHOWN / 1.05, LARGEST_SHOWN * 1.05))
    axes.set(
        xlabel="Test loss divided by tuned Adam's (lower is better)", ylim=(len(rows) - 0.5, -0.5)
    )
    axes.minorticks_off()
    labels = [f"≤ {SMALLEST_SHOWN:g}", *(f"{tick:g}" for tick in TICKS), f"≥ {LARGEST_SHOWN:g}"]
    axes.set_xticks([SMALLEST_SHOWN, *TICKS, LARGEST_SHOWN], labels)
    axes.set_yticks(range(len(rows)), [contender.label for contender in rows])
    figure.legend(marks.values(), marks, loc="outside upper center", ncols=3, frameon=False)
    return figure


def trend(runner: Runner) -> Any:
    """Our highest rate beside AdamW's best, and our loss over its loss, up the ladder."""
    figure = blank(9, 6)
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for (rates, losses), initializer in zip(panels.T, ladder.INITIALIZERS, strict=True):
        for batch, style in zip(ladder.BATCHES, ("o-", "s--"), strict=True):
            points = [
                (rung.size.weights, adam.rate, ours.peak_rate, ours.mean / adam.mean)
                for rung, job in ladder.RUNGS.items()
                if rung[1:] == (batch, initializer)
                and (adam := runner.figure(job, TUNED_ADAMW))
                and (ours := runner.figure(job, ADA_ADAM))
            ]
            sizes, best, peaks, ratios = ([point[i] for point in points] for i in range(4))
            rates.plot(sizes, best, f"C1{style}", label=f"AdamW's best, {batch} batch")
            rates.plot(sizes, peaks, f"C0{style}", label=f"AdaAdam(), {batch} batch")
            losses.plot(sizes, ratios, f"C0{style}")
        title = "Glorot's initializer" if initializer == "glorot" else "A normal of 0.02"
        rates.set(title=title, xscale="log", yscale="log")
        losses.axhline(1, color="C1", linewidth=1, zorder=0)
    for axes in panels[1]:
        names = [f"{size.blocks}×{size.width}" for size in ladder.SIZES]
        axes.set_xticks([size.weights for size in ladder.SIZES], names, rotation=60)
        axes.tick_params("x", which="minor", bottom=False)
    panels[0, 0].set_ylabel("Peak learning rate")
    panels[1, 0].set_ylabel("Test loss divided by AdamW's")
    figure.supxlabel("Blocks × width, placed by the number of weights", fontsize="medium")
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return figure
