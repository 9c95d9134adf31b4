"""Writes the table and the plot beside the raw results."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.quality.plot import save_plot
from benchmarks.quality.scores import Scores
from benchmarks.quality.table import markdown


def write_report(folder: Path, seeds: Sequence[int]) -> str:
    """Write table.md and ratios.png, and return the table."""
    scores = Scores(folder, seeds)
    text = markdown(scores)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(text, encoding="utf-8")
    save_plot(scores, folder / "ratios.png")
    return text
