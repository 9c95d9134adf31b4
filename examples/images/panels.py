"""Draws the paper's figure, for one run or for several seeds of several optimizers."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from examples.images.run_folder import Record

History = Sequence[Record]

COLUMNS = 3
LOCAL_PHASE: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}
# Each is a line's label in its panel's legend, and its style.
LOSSES: dict[str, dict[str, Any]] = {
    "loss": {"label": "training"},
    "test_loss": {"label": "test", "linestyle": "--"},
    "recent_loss": {"label": "recent batches", "linewidth": 0.7, "alpha": 0.35, "marker": ""},
}


class Panel(NamedTuple):
    title: str
    keys: tuple[str, ...]
    is_share: bool = False


PANELS = [
    Panel("Loss, with any penalty", tuple(LOSSES)),
    Panel("Test accuracy", ("test_accuracy",), is_share=True),
    Panel("Step size", ("learning_rate",)),
    Panel("Curvature L", ("curvature",)),
    Panel("Gradient variance", ("variance",)),
    Panel("Squared gradient norm", ("squared_gradient_norm",)),
]


def draw_panels(runs: Mapping[str, Sequence[History]], title: str) -> Figure:
    """Return a figure with those panels for which any history has values.

    Args:
        runs: Each optimizer's label, with the histories of its seeds.
    """
    records = [record for seeds in runs.values() for history in seeds for record in history]
    panels = [p for p in PANELS if any(r.get(key) is not None for r in records for key in p.keys)]
    rows = math.ceil(len(panels) / COLUMNS)
    figure = Figure(figsize=(10, 0.7 + 2.6 * rows), dpi=90, layout="constrained")
    figure.suptitle(title, parse_math=False)
    for position, panel in enumerate(panels, start=1):
        _draw(figure.add_subplot(rows, COLUMNS, position), panel, list(runs.values()))
    entries = [Line2D([], [], color=f"C{n}", label=label) for n, label in enumerate(runs)]
    if any(record.get("local_phase") for record in records):
        entries.append(Line2D([], [], color="k", label="start of the local phase", **LOCAL_PHASE))
    legend = figure.legend(handles=entries, loc="outside lower center", ncols=5, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _draw(axes: Axes, panel: Panel, runs: Sequence[Sequence[History]]) -> None:
    for number, seeds in enumerate(runs):
        moments, colour = [_moments(history) for history in seeds], f"C{number}"
        for key in panel.keys:
            if not (epochs := [moment["epoch"] for moment in moments[0] if key in moment]):
                continue
            values = np.array([[m[key] for m in own if key in m] for own in moments], float)
            middle, low, high = _band(values) if len(seeds) > 1 else (values[0],) * 3
            style: dict[str, Any] = {"color": colour, "marker": "." * (len(epochs) <= 30)}
            style |= LOSSES.get(key, {}) | ({"label": ""} if number else {})
            axes.plot(epochs, middle, **style)
            if len(seeds) > 1 and key != "recent_loss":
                axes.fill_between(epochs, low, high, color=colour, alpha=0.2, linewidth=0)
        if any(moment.get("local_phase") for moment in moments[0]):
            start = max((m["epoch"] for m in moments[0] if not m["local_phase"]), default=0)
            axes.axvline(start, color=colour, **LOCAL_PHASE)
    if panel.is_share:
        axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    elif 0 < 10 * axes.dataLim.ymin < axes.dataLim.ymax:
        # Within one decade a log axis has too few ticks to read values from.
        axes.set_yscale("log")
    if len(panel.keys) > 1:
        axes.legend()
    axes.set(title=panel.title, xlabel="Epoch")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)


def _moments(history: History) -> list[Record]:
    return [moment for record in history for moment in [*record.get("samples", []), record]]


def _band(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of the seeds' log₁₀, and one standard deviation below and above it.

    A value without a logarithm is left out, as when an estimated variance dips below 0. A seed that
    has diverged ends the line, which would otherwise show only the luckier ones.
    """
    logarithms = np.log10(np.where(values > 0, values, np.nan))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # No seed has a value.
        mean, spread = np.nanmean(logarithms, 0), np.nanstd(logarithms, 0)
    mean[np.isnan(values).any(0)] = np.nan
    return 10**mean, 10 ** (mean - spread), 10 ** (mean + spread)
