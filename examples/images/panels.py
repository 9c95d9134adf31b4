"""Draws a run's history."""

import math
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from examples.images.run_folder import Record

COLUMNS = 3
BACKGROUND: dict[str, Any] = {"color": "0.6", "linewidth": 1, "zorder": 1}


class Panel(NamedTuple):
    """A plot of one or more of the history's keys, each with its label in the legend."""

    title: str
    curves: dict[str, str]
    is_share: bool = False


PANELS = [
    Panel(
        "Loss, with any penalty",
        {"loss": "training", "test_loss": "test", "recent_loss": "recent batches"},
    ),
    Panel("Test accuracy", {"test_accuracy": ""}, is_share=True),
    Panel("Step size", {"learning_rate": ""}),
    Panel("Curvature L", {"curvature": ""}),
    Panel("Gradient variance", {"variance": ""}),
    Panel("Squared gradient norm", {"squared_gradient_norm": ""}),
]


def draw_panels(history: list[Record], title: str) -> Figure:
    """Returns a figure with those panels for which the history has values."""
    panels = [
        panel
        for panel in PANELS
        if any(record.get(key) is not None for record in history for key in panel.curves)
    ]
    rows = math.ceil(len(panels) / COLUMNS)
    figure = Figure(figsize=(10, 0.4 + 2.6 * rows), dpi=90, layout="constrained")
    figure.suptitle(title)
    for position, panel in enumerate(panels, start=1):
        _draw(figure.add_subplot(rows, COLUMNS, position), panel, history)
    return figure


def _draw(axes: Axes, panel: Panel, history: list[Record]) -> None:
    moments = [moment for record in history for moment in [*record.get("samples", []), record]]
    for key, label in panel.curves.items():
        epochs = [moment["epoch"] for moment in moments if key in moment]
        values = [math.nan if m[key] is None else m[key] for m in moments if key in m]
        style = BACKGROUND if key == "recent_loss" else {"marker": "." * (len(epochs) <= 30)}
        if epochs:
            axes.plot(epochs, values, label=label, **style)
    if panel.is_share:
        axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    elif 0 < 10 * axes.dataLim.ymin < axes.dataLim.ymax:
        # Within one decade a log axis has too few ticks to read values from.
        axes.set_yscale("log")
    if len(panel.curves) > 1:
        axes.legend()
    axes.set(title=panel.title, xlabel="Epoch")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
