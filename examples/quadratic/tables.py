"""What the runs gave, as Markdown tables."""

from collections.abc import Sequence

import numpy as np

from examples.quadratic import fits
from examples.quadratic.experiments import CAUTIOUS, CONSTANT, EXACT, GLOBAL, Result
from examples.quadratic.race import OURS, TRUTH

TWO_BY_TWO_METHODS = (GLOBAL, CONSTANT, OURS, EXACT, CAUTIOUS)


def non_interpolating(results: Sequence[Result]) -> str:
    def row(result: Result, method: str) -> dict[str, str]:
        def slope(quantity: str) -> str:
            return _with_spread(fits.slopes(result.steps, result.curves[method, quantity]))

        return {
            "Slope of F − F*": slope("gap"),
            "Slope of ‖w − w*‖": slope("distance"),
            "Slope of α": slope("step_size"),
            "Last F − F*": f"{_last(result, method, 'gap'):.1e}",
            "Last α": f"{_last(result, method, 'step_size'):.1e}",
        }

    return _markdown([_names(r, m) | row(r, m) for r in results for m in (OURS, EXACT)])


def interpolating(results: Sequence[Result]) -> str:
    def row(result: Result, method: str) -> dict[str, str]:
        rates = fits.linear_rates(result.steps, result.curves[method, "gap"])
        late = result.curves[method, "step_size"][:, result.steps >= result.steps[-1] / 10]
        late = late * _last(result, TRUTH, "curvature")
        return {
            "Steps": f"{result.steps[-1]:,}",
            "Rate × L/μ": _with_spread(rates * result.condition),
            "Last F − F*": f"{_last(result, method, 'gap'):.1e}",
            "Range of α L": f"{late.min():.2g} to {late.max():.2g}",
        }

    return _markdown([_names(r, m) | row(r, m) for r in results for m in (OURS, EXACT)])


def estimates(results: Sequence[Result]) -> str:
    """AdaSGD's last estimates over the true values, and its steps that changed nothing."""

    def row(result: Result) -> dict[str, str]:
        def ratio(quantity: str) -> str:
            ratios = result.curves[OURS, quantity][:, -1] / result.curves[TRUTH, quantity][:, -1]
            return f"{np.median(ratios):.3g}"

        def share(counter: str) -> str:
            return f"{result.curves[OURS, counter][:, -1].mean() / result.steps[-1]:.2%}"

        return {
            "L/μ": f"{result.condition:,}",
            "L over true": ratio("curvature"),
            "σ² over true": ratio("variance"),
            "g over true": ratio("squared_gradient_norm"),
            "Rejected": share("rejected_steps"),
            "Skipped": share("skipped_steps"),
        }

    return _markdown([row(result) for result in results])


def two_by_two(results: Sequence[Result]) -> str:
    """The progress in one step, and the power of μ that it follows."""
    convexities = [1 / result.condition for result in results]
    rows = []
    for method in TWO_BY_TWO_METHODS:
        means = [fits.progress(result, method).mean() for result in results]
        power = np.polyfit(np.log(convexities), np.log(means), 1)[0]
        cells = {f"μ = {mu:g}": f"{mean:.1e}" for mu, mean in zip(convexities, means, strict=True)}
        rows.append({"Method": method} | cells | {"Power of μ": f"{power:.2f}"})
    return _markdown(rows)


def _names(result: Result, method: str) -> dict[str, str]:
    return {"L/μ": f"{result.condition:,}", "Method": method}


def _last(result: Result, method: str, quantity: str) -> float:
    """The geometric mean over the seeds."""
    return float(10 ** fits.log_mean_and_spread(result.curves[method, quantity])[0][-1])


def _with_spread(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std():.2f}"


def _markdown(rows: Sequence[dict[str, str]]) -> str:
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
