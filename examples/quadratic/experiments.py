"""The runs behind each figure."""

import sys
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from examples.quadratic.problems import NoisyQuadratic, TwoByTwo
from examples.quadratic.race import OURS, Curves, Race, stacked

EXACT = "Exact L and σ²"
GLOBAL = "AdaSGD, global phase only"
CAUTIOUS = "Step μ/2"
CONSTANT = "Step 1/2"
RECORDS = 40
# Without noise at the minimizer, a run takes this many times L/μ steps.
INTERPOLATING_LENGTH = 30
TWO_BY_TWO_LENGTH = 5


@dataclass(frozen=True)
class Settings:
    conditions: tuple[int, ...] = (10, 100, 1000, 10_000)  # L/μ
    seeds: int = 10
    steps: int = 50_000  # No run is longer.
    smoothing_exponent: float = 0.7


QUICK = Settings(conditions=(10, 100), seeds=2, steps=2000)


@dataclass(frozen=True)
class Scenario:
    interpolating: bool  # σ_b is 0, and else 1.
    varies_smoothness: bool  # μ = 1 and L grows, and else L = 1 and μ falls.

    def spectrum(self, condition: int) -> tuple[float, float]:
        """μ and L."""
        return (1, condition) if self.varies_smoothness else (1 / condition, 1)

    @property
    def title(self) -> str:
        noise = "Interpolating (σ_b = 0)" if self.interpolating else "Non-interpolating (σ_b = 1)"
        return f"{noise}, {'μ' if self.varies_smoothness else 'L'} = 1"


@dataclass(frozen=True)
class Result:
    """All seeds on one problem. Each curve has a row for a seed and a column for a step."""

    condition: int
    steps: np.ndarray
    curves: Curves
    first_gaps: np.ndarray  # F(w₀) − F*, for each seed.


def run_scenario(scenario: Scenario, settings: Settings) -> list[Result]:
    problem = NoisyQuadratic(vector_noise=0 if scenario.interpolating else 1)
    rules = {EXACT: problem.exact_step_size}
    race = Race(problem, rules, smoothing_exponent=settings.smoothing_exponent)
    results = []
    for condition in settings.conditions:
        _show_progress(condition, settings)
        length = settings.steps
        if scenario.interpolating:
            length = min(length, INTERPOLATING_LENGTH * condition)
        steps = np.unique(np.geomspace(1, length, RECORDS).round().astype(int))
        runs, first_gaps = [], []
        for seed in range(settings.seeds):
            problem.choose(*scenario.spectrum(condition), seed)
            first_gaps.append(float(problem.gap(tf.constant(problem.start))))
            runs.append(race.run(seed, steps.tolist()))
        results.append(Result(condition, steps, stacked(runs), np.array(first_gaps)))
    return results


def run_two_by_two(settings: Settings) -> list[Result]:
    problem = TwoByTwo()
    rules = {
        EXACT: problem.exact_step_size,
        CONSTANT: lambda w: 1 / (2 * problem.smoothness),
        # 1/(L (1 + V₁)), with the paper's bound V₁ = 2L/μ − 1.
        CAUTIOUS: lambda w: problem.convexity / (2 * problem.smoothness**2),
    }
    options = {"smoothing_exponent": settings.smoothing_exponent}
    race = Race(problem, rules, **options)
    never_local = Race(problem, {}, local_phase_start=1, **options)
    results = []
    for condition in settings.conditions:
        _show_progress(condition, settings)
        problem.choose(1 / condition)
        steps = [min(settings.steps, TWO_BY_TWO_LENGTH * condition)]
        runs = [
            race.run(seed, steps) | {(GLOBAL, "gap"): never_local.run(seed, steps)[OURS, "gap"]}
            for seed in range(settings.seeds)
        ]
        first_gaps = np.full(settings.seeds, problem.gap(tf.constant(problem.start)))
        results.append(Result(condition, np.array(steps), stacked(runs), first_gaps))
    return results


def _show_progress(condition: int, settings: Settings) -> None:
    print(f"Running {settings.seeds} seeds at L/μ = {condition:,}", file=sys.stderr)
