"""Averages over seeds, and the rates that are fitted to them."""

import numpy as np

from examples.quadratic.experiments import Result


def log_mean_and_spread(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of log₁₀ over the rows. NaN where one is not positive."""
    logs = np.log10(np.where(runs > 0, runs, np.nan))
    return logs.mean(axis=0), logs.std(axis=0)


def slopes(steps: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """For each row, the p of the best fit c kᵖ over the last decade of steps."""
    late = steps >= steps[-1] / 10
    return np.polyfit(np.log(steps[late]), np.log(runs[:, late]).T, 1)[0]


def linear_rates(steps: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """For each row, the r of the best fit c exp(−r k) over the last decade of steps."""
    late = steps >= steps[-1] / 10
    return -np.polyfit(steps[late], np.log(runs[:, late]).T, 1)[0]


def progress(result: Result, method: str) -> np.ndarray:
    """For each seed, the mean fall of ln(F − F*) in one step of the whole run."""
    return np.log(result.first_gaps / result.curves[method, "gap"][:, -1]) / result.steps[-1]


def guaranteed_rate(condition: float) -> float:
    """−ln θ for the theorem's θ = 1 − μ²/(2 L L_max), taking L_max at its lowest, L."""
    return float(-np.log1p(-1 / (2 * condition**2)))
