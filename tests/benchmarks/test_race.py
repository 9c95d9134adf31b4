"""The race's clock and table. No test judges a time."""

import os

import pytest

if os.environ.get("KERAS_BACKEND") != "jax":
    pytest.skip("The race runs on JAX.", allow_module_level=True)

from benchmarks.quality.contenders import DEFAULT_ADAM
from benchmarks.quality.runner import Trainer
from benchmarks.quality.tasks import TASKS
from benchmarks.race import report, runs
from benchmarks.race.runs import Curve
from tests.benchmarks.test_quality import LINE


def test_the_large_model_has_three_million_weights():
    assert runs.LARGE.build_model().count_params() > 3_000_000


def test_the_search_starts_from_the_wider_one_of_the_quality_benchmark():
    """From the task's own guess it ends at 0.0316, a local best."""
    assert runs.first_guess(TASKS["tabular"]) == 0.316
    assert runs.first_guess(runs.LARGE) == runs.LARGE.adam_guess


def test_the_clock_stands_still_for_evaluations(monkeypatch):
    now = [0.0]

    def evaluate(self, state):
        now[0] += 100
        return 1.0

    monkeypatch.setattr(runs.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(Trainer, "validation_loss", evaluate)
    curve = runs.timed(LINE, DEFAULT_ADAM, None)
    assert now[0] == 100 * len(curve.seconds) > 0
    assert set(curve.seconds) == {0}


def test_the_goal_is_adams_lowest_loss_at_the_time_it_had_it(tmp_path):
    curves = {
        "Adam": Curve([1, 2, 4], [3, 1, 2], 2.0, 0.01),
        "fast": Curve([0.5, 1, 2], [2, 1, 0.5], 1.0, None),
        "stuck": Curve([2, 4, 8], [3, 2, 1.5], 3.0, None),
    }
    text = report.write({"line": curves}, tmp_path)
    assert "| line | 0.01 | fast | 0.500 | 0.50 | 0.50 |" in text
    assert "| line | 0.01 | stuck | 1.500 | 2.00 | never |" in text
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
