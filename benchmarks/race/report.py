"""The races as a table and a picture."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.data import require_module
from benchmarks.markdown import table
from benchmarks.race.clock import Cost
from benchmarks.race.runs import Search

INTRODUCTION = """\
# Time to tuned Adam's loss

Written by `python -m benchmarks.race` from the runs in this folder.

Each optimizer gets the shortest run that ends at tuned Adam's validation loss or below. All its
figures are divided by Adam's. "Time" includes the first step, which compiles.
"""
COLUMNS = 3

# For each task, each optimizer's runs and cost by its label. Tuned Adam comes first.
Races = Mapping[str, Mapping[str, "Entry"]]


class Entry(NamedTuple):
    search: Search
    cost: Cost


def write(races: Races, folder: Path) -> str:
    """Write table.md and curves.png, and return the table."""
    header = ["Task", "Adam's seconds", "Optimizer", "First step", "Any other", "Steps", "Time"]
    text = f"{INTRODUCTION}\n{table(header, _rows(races))}\n"
    (folder / "table.md").write_text(text, encoding="utf-8")
    _plot(races, folder / "curves.png")
    return text


def _rows(races: Races) -> Iterator[list[str]]:
    for task, entries in races.items():
        (_, adam), *others = entries.items()
        (steps,) = adam.search.losses
        seconds = adam.cost.of_run(steps)
        for label, (search, cost) in others:
            ratios = [own / unit for own, unit in zip(cost, adam.cost, strict=True)]
            if search.steps is not None:
                ratios += [search.steps / steps, cost.of_run(search.steps) / seconds]
            cells = [f"{ratio:.2f}" for ratio in ratios]
            yield [task, f"{seconds:.1f}", label, *cells, *["never"] * (4 - len(cells))]


def _plot(races: Races, path: Path) -> None:
    require_module("matplotlib", "matplotlib")
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    rows = -(-len(races) // COLUMNS)
    figure = Figure(figsize=(9, 0.8 + 2.3 * rows), layout="constrained")
    for place, (task, entries) in enumerate(races.items(), 1):
        axes = figure.add_subplot(rows, COLUMNS, place, title=task)
        for label, (search, cost) in entries.items():
            steps, ends = zip(*sorted(search.losses.items()), strict=True)
            axes.plot(list(map(cost.of_run, steps)), ends, "o-", label=label)
        losses = [loss for entry in entries.values() for loss in entry.search.losses.values()]
        axes.axhline(losses[0], linewidth=0.5)
        if max(losses) > 10 * min(losses):
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
        axes.set_xlim(left=0)
    figure.supxlabel("Seconds of a whole run, with its compilation")
    figure.supylabel("Final validation loss")
    handles = axes.get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
