"""Draws what a `Monitor` has recorded. The only module that needs matplotlib."""

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

History = Mapping[str, Sequence[Any]]
Path = str | os.PathLike[str] | None

SHADE = "#e8e8e8"
STYLES: tuple[dict[str, Any], ...] = ({"color": "#0072b2"}, {"color": "#e69f00", "linestyle": "--"})
MOST_MARKERS = 30
MARKERS = "osD^v<>P"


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


def plot(history: History, validation: History, path: Path) -> Figure:
    """Draw one panel for each quantity that has values in the history."""
    panels = [p for p in PANELS if any(np.isfinite(history.get(key, [])).any() for key in p.curves)]
    if validation["loss"] and PANELS[0] not in panels:
        panels.insert(0, PANELS[0])
    figure = _figure(0.8 + 1.4 * len(panels), path)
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


def plot_layers(rates: Mapping[str, float], path: Path) -> Figure:
    """Draw a row for each layer, and a marker for each kind of weight, such as `kernel`."""
    rows, kinds = dict[str, int](), dict[str, list[tuple[float, int]]]()
    for weight, rate in rates.items():
        layer, _, name = weight.rpartition("/")
        row = rows.setdefault(layer or name, len(rows))
        kinds.setdefault(re.sub(r"(_|:| #)\d+", "", name), []).append((rate, row))

    figure = _figure(1.4 + 0.18 * len(rows), path)
    axes = figure.subplots()
    for (kind, points), marker in zip(kinds.items(), itertools.cycle(MARKERS)):
        axes.plot(*zip(*points, strict=True), marker, label=kind, alpha=0.7)
    axes.set(xscale="log", xlabel="Highest learning rate", ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), list(rows), fontsize="small")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    if path is not None:
        figure.savefig(path)
    return figure


def _figure(height: float, path: Path) -> Figure:
    options: dict[str, Any] = {"figsize": (8, height), "layout": "constrained"}
    if path is not None:
        return Figure(**options)  # Needs no display, and leaves nothing open in pyplot.
    from matplotlib import pyplot

    return pyplot.figure(**options)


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
