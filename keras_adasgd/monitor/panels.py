"""Draws a `Monitor`'s history. The only module that needs matplotlib."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

History = Mapping[str, Sequence[Any]]

SHADE = "#e8e8e8"
STYLES: tuple[dict[str, Any], ...] = ({"color": "#0072b2"}, {"color": "#e69f00", "linestyle": "--"})
MOST_MARKERS = 30


class Panel(NamedTuple):
    title: str
    curves: dict[str, str]  # Keys of the history, with their labels in the legend.
    is_share: bool = False
    # Keys whose values below 0 are noise, and no reason to do without a logarithmic axis.
    noisy: tuple[str, ...] = ()


PANELS = (
    Panel("Loss", {"loss": "training"}),
    Panel("Learning rate", {"learning_rate": ""}),
    Panel("Curvature", {"curvature": ""}),
    Panel(
        "Gradient size²",
        {"squared_gradient_norm": "in all", "variance": "noise in it"},
        noisy=("variance",),
    ),
    Panel(
        "Steps not taken",
        {"rejection_rate": "raised the loss", "skip_rate": "bad batch"},
        is_share=True,
    ),
)


def plot(history: History, validation: History, path: str | os.PathLike[str] | None) -> Figure:
    """Draw one panel for each quantity that has values in the history."""
    panels = [p for p in PANELS if any(np.isfinite(history.get(key, [])).any() for key in p.curves)]
    if validation["loss"] and PANELS[0] not in panels:
        panels.insert(0, PANELS[0])
    options: dict[str, Any] = {"figsize": (8, 0.8 + 1.4 * len(panels)), "layout": "constrained"}
    if path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        figure = Figure(**options)  # Needs no display, and leaves nothing open in pyplot.

    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    spans = list(_local_spans(history))
    for axes, panel in zip(column, panels, strict=True):
        _draw(axes, panel, history, validation if "loss" in panel.curves else {})
        for start, end in spans:
            axes.axvspan(start, end, color=SHADE, linewidth=0, zorder=0)
    column[-1].set_xlabel("Step")
    column[-1].xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    phases = [
        Patch(facecolor=colour, edgecolor="grey", label=label)
        for colour, label in (("white", "main part of the run"), (SHADE, "final decay"))
    ]
    figure.legend(handles=phases, loc="outside upper right", ncols=2, frameon=False)
    figure.align_ylabels()
    if path is not None:
        figure.savefig(path)
    return figure


def _draw(axes: Axes, panel: Panel, history: History, validation: History) -> None:
    curves = {key: np.array(history.get(key, []), float) for key in panel.curves}
    for key in panel.noisy:
        curves[key][curves[key] <= 0] = math.nan
    marker = "." if len(history["step"]) <= MOST_MARKERS else ""
    for (key, values), style in zip(curves.items(), STYLES, strict=False):
        if np.isfinite(values).any():
            axes.plot(history["step"], values, marker=marker, label=panel.curves[key], **style)

    if validated := validation.get("loss", []):
        axes.plot(validation["step"], validated, marker=".", label="validation", **STYLES[1])

    everything = np.concatenate([*curves.values(), validated])
    shown = everything[np.isfinite(everything)]
    if panel.is_share:
        top = max(shown.max(), 0.05)
        axes.set_ylim(-0.05 * top, 1.1 * top)
        axes.yaxis.set_major_formatter(PercentFormatter(xmax=1))
    elif (shown >= 0).all() and shown.any() and shown.max() > 10 * shown[shown > 0].min():
        # Within one decade a logarithmic axis has too few ticks to read values from.
        axes.set_yscale("log", nonpositive="mask")
    if len(axes.lines) > 1:
        axes.legend(ncols=2, fontsize="small")
    axes.set_ylabel(panel.title)
    axes.grid(alpha=0.3)


def _local_spans(history: History) -> Iterator[tuple[int, int]]:
    """The stretches of intervals whose last step was in the local phase."""
    steps, start = history["step"], history["step"][0]
    records = zip(steps, history["local_phase"], strict=True)
    for local, stretch in itertools.groupby(records, key=lambda record: record[1]):
        end = max(step for step, _ in stretch)
        if local:
            yield start, end
        start = end
