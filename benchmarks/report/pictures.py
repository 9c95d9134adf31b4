"""The picture of the ladder."""

from typing import Any

from benchmarks.contenders import ADA_ADAM
from benchmarks.data import require_module
from benchmarks.jobs import ladder
from benchmarks.runner import Runner


def trend(runner: Runner) -> Any:
    """Our highest rate beside AdamW's best, and our loss over its loss, up the ladder."""
    require_module("matplotlib", "matplotlib")
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    rates, losses = figure.subplots(1, 2, sharex=True)
    points = [
        (size.weights, adam.rate, ours.mean_of("peak_rate"), ours.mean / adam.mean)
        for size, job in zip(ladder.SIZES, ladder.JOBS, strict=True)
        for ours, adam in filter(None, [runner.pair(job, ADA_ADAM)])
    ]
    sizes, best, peaks, ratios = ([point[i] for point in points] for i in range(4))
    rates.plot(sizes, best, "C1o-", label="AdamW's best")
    rates.plot(sizes, peaks, "C0o-", label="AdaAdam()")
    rates.set(xscale="log", yscale="log", ylabel="Peak learning rate")
    rates.legend(frameon=False)
    losses.plot(sizes, ratios, "C0o-")
    losses.axhline(1, color="C1", linewidth=1, zorder=0)
    losses.set_ylabel("Test loss divided by AdamW's")
    for axes in (rates, losses):
        axes.set_xticks(
            [s.weights for s in ladder.SIZES], [j.name for j in ladder.JOBS], rotation=60
        )
        axes.tick_params("x", which="minor", bottom=False)
    figure.supxlabel("Blocks × width, placed by the number of weights", fontsize="medium")
    return figure
