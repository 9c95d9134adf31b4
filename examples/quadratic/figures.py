"""Draws the runs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from examples.quadratic import fits
from examples.quadratic.experiments import EXACT, Result, Scenario
from examples.quadratic.race import OURS, TRUTH
from examples.quadratic.tables import TWO_BY_TWO_METHODS

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#555555")
# The quantity, its title, and what it is compared with.
PANELS = (
    ("gap", "F(w) − F*", EXACT),
    ("distance", "‖w − w*‖", EXACT),
    ("step_size", "Step size α", EXACT),
    ("curvature", "Curvature L", TRUTH),
    ("variance", "Variance |σ²|", TRUTH),
    ("squared_gradient_norm", "Squared gradient norm g", TRUTH),
)


def draw_scenario(scenario: Scenario, results: Sequence[Result]) -> Figure:
    figure = Figure(figsize=(11, 6.8), dpi=90, layout="constrained")
    figure.suptitle(f"{scenario.title}: mean ± one standard deviation of log₁₀ over the seeds")
    for axes, (quantity, title, rival) in zip(figure.subplots(2, 3).flat, PANELS, strict=True):
        # Linear convergence is a straight line on these axes, with a like slope for every L/μ.
        rescaled = scenario.interpolating and quantity not in ("step_size", "curvature")
        for result, colour in zip(results, COLOURS, strict=False):
            x = result.steps / result.condition if rescaled else result.steps
            # The estimate of σ² may be negative.
            mean, spread = fits.log_mean_and_spread(abs(result.curves[OURS, quantity]))
            axes.plot(x, 10**mean, color=colour)
            axes.fill_between(
                x, 10 ** (mean - spread), 10 ** (mean + spread), color=colour, alpha=0.2, lw=0
            )
            mean, _ = fits.log_mean_and_spread(result.curves[rival, quantity])
            axes.plot(x, 10**mean, "--", color=colour, lw=1.2)
            if scenario.interpolating and quantity == "gap":
                bound = np.exp(-fits.guaranteed_rate(result.condition) * result.steps)
                axes.plot(x, result.first_gaps.mean() * bound, ":", color=colour)
        if not scenario.interpolating and quantity in ("gap", "distance"):
            _draw_power(axes, results[0], quantity, -1 if quantity == "gap" else -0.5)
        axes.set(title=title, yscale="log", xscale="linear" if rescaled else "log")
        axes.set_xlabel("Steps ÷ (L/μ)" if rescaled else "Steps")
        axes.grid(alpha=0.3)

    theory = "Theorem's bound θᵏ" if scenario.interpolating else "Theorem's rates, 1/k and 1/√k"
    handles = [
        Line2D([], [], color=colour, lw=5, label=f"L/μ = {result.condition:,}")
        for result, colour in zip(results, COLOURS, strict=False)
    ] + [
        Line2D([], [], color="black", linestyle="-", label=OURS),
        Line2D([], [], color="black", linestyle="--", label=f"{EXACT}; true values"),
        Line2D([], [], color="black", linestyle=":", label=theory),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_two_by_two(results: Sequence[Result]) -> Figure:
    figure = Figure(figsize=(6.4, 4.4), dpi=90, layout="constrained")
    axes = figure.subplots()
    convexities = np.array([1 / result.condition for result in results])
    for method, colour, marker in zip(TWO_BY_TWO_METHODS, COLOURS, "ovDs^", strict=True):
        means = [fits.progress(result, method).mean() for result in results]
        axes.loglog(convexities, means, color=colour, marker=marker, label=method)
    axes.set(
        title="The two-by-two example: a step in proportion to μ is too cautious",
        xlabel="μ, with L = 1",
        ylabel="Fall of ln(F − F*) per step (higher is better)",
    )
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size of one in full colour."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path)


def _draw_power(axes: Axes, result: Result, quantity: str, power: float) -> None:
    """A guide for the slope, a little below the curve of the exact step size."""
    steps = result.steps[result.steps >= result.steps[-1] / 100]
    end = 10 ** fits.log_mean_and_spread(result.curves[EXACT, quantity])[0][-1]
    axes.plot(steps, end * (3 * steps / steps[-1]) ** power, ":", color="black")
