"""The curves as a table and a picture."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from benchmarks.data import require_module
from benchmarks.markdown import table
from benchmarks.race.runs import Curve

Races = Mapping[str, Mapping[str, Curve]]

INTRODUCTION = """\
# Loss against time

Written by `python -m benchmarks.race` from the runs in this folder, one seed each.

Each figure is divided by tuned Adam's. "Time to Adam's loss" ends at the first of 20 evaluations
that is as low as Adam's lowest.
"""
COLUMNS = 3


def write(races: Races, folder: Path) -> str:
    """Write table.md and curves.png, and return the table."""
    header = ["Task", "Adam's rate", "Optimizer", "Test loss", "Time of the run"]
    rows = table([*header, "Time to Adam's loss"], _rows(races))
    text = f"{INTRODUCTION}\n{rows}\n"
    (folder / "table.md").write_text(text, encoding="utf-8")
    _plot(races, folder / "curves.png")
    return text


def seconds_to(loss: float, curve: Curve) -> float | None:
    pairs = zip(curve.seconds, curve.losses, strict=True)
    return next((seconds for seconds, reached in pairs if reached <= loss), None)


def _rows(races: Races) -> Iterator[list[str]]:
    for task, curves in races.items():
        (_, adam), *others = curves.items()
        goal = min(adam.losses)
        unit = adam.seconds[adam.losses.index(goal)]
        for label, curve in others:
            reached = seconds_to(goal, curve)
            yield [
                *(task, f"{adam.rate:g}", label, f"{curve.test_loss / adam.test_loss:.3f}"),
                f"{curve.seconds[-1] / adam.seconds[-1]:.2f}",
                "never" if reached is None else f"{reached / unit:.2f}",
            ]


def _plot(races: Races, path: Path) -> None:
    require_module("matplotlib", "matplotlib")
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    rows = -(-len(races) // COLUMNS)
    figure = Figure(figsize=(9, 0.8 + 2.3 * rows), layout="constrained")
    for place, (task, curves) in enumerate(races.items(), 1):
        axes = figure.add_subplot(rows, COLUMNS, place, title=task)
        for label, curve in curves.items():
            axes.plot(curve.seconds, curve.losses, label=label)
        losses = [loss for curve in curves.values() for loss in curve.losses]
        if max(losses) > 10 * min(losses):
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
        axes.set_xlim(left=0)
    figure.supxlabel("Seconds of training")
    figure.supylabel("Validation loss")
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
