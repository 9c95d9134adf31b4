"""The race's clock and table. No test judges a time."""

import itertools
import os

import pytest

if os.environ.get("KERAS_BACKEND") != "jax":
    pytest.skip("The race runs on JAX.", allow_module_level=True)

from benchmarks.quality.contenders import ADA_ADAM, DEFAULT_ADAM, TUNED_ADAM
from benchmarks.quality.results import Key, Outcome, Results
from benchmarks.quality.tasks import TASKS
from benchmarks.race import clock, report, runs
from benchmarks.race.clock import Cost
from benchmarks.race.runs import Search
from tests.benchmarks.test_quality import LINE


def test_the_large_model_has_three_million_weights():
    assert runs.LARGE.build_model().count_params() > 3_000_000


def test_the_goal_is_that_of_the_quality_benchmark(tmp_path):
    """A narrow search from the task's own guess would end at 0.0316, a local best."""
    assert runs.goal(TASKS["tabular"], tmp_path)[0] == 0.316


@pytest.mark.parametrize(("goal", "steps"), [(0.9, 80), (1 / 235, 240), (1 / 799, 800), (0, None)])
def test_the_shortest_run_whose_mean_reaches_the_goal(tmp_path, goal, steps):
    task, results = TASKS["wide"], Results(tmp_path, ADA_ADAM.name)
    for length, seed in itertools.product(runs.lengths(task), range(3)):
        results.add(Key(f"wide, {length} steps", None, seed), Outcome(seed / length, 1, 1))
    assert runs.shortest(task, ADA_ADAM, goal, tmp_path).steps == steps


def test_the_first_step_is_timed_apart(monkeypatch):
    times = itertools.chain([5, 7], itertools.cycle([0.01, 0.03]))
    timed = clock._timed
    monkeypatch.setattr(clock, "_timed", lambda run: 0 * timed(run) + next(times))
    costs = clock.costs(LINE, {TUNED_ADAM: 0.01, DEFAULT_ADAM: None})
    assert list(costs.values()) == [pytest.approx((5, 0.01)), pytest.approx((7, 0.03))]


def test_the_time_includes_the_compilation(tmp_path):
    entries = {
        "Adam": report.Entry(Search({101: 1.0}, 101), Cost(1, 0.01)),
        "fast": report.Entry(Search({51: 0.9, 21: 2.0}, 51), Cost(2, 0.02)),
        "stuck": report.Entry(Search({101: 3.0}, None), Cost(1, 0.01)),
    }
    text = report.write({"line": entries}, tmp_path)
    assert "| line | 2.0 | fast | 2.00 | 2.00 | 0.50 | 1.50 |" in text
    assert "| line | 2.0 | stuck | 1.00 | 1.00 | never | never |" in text
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
