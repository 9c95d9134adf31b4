"""The whole jobs' arithmetic, on invented runs. No test needs their data, or judges a time."""

import dataclasses
import itertools
import json
import math
import re
from types import SimpleNamespace

import keras
import numpy as np
import pytest

from benchmarks import cli, clock, suites, targets
from benchmarks import contenders as c
from benchmarks.cost import turns
from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs import transformer, whole
from benchmarks.jobs.fit import Fit
from benchmarks.jobs.whole import sources
from benchmarks.report import whole as report
from benchmarks.runner import Figure, Runner
from benchmarks.store import Store
from benchmarks.targets import Pace
from tests.benchmarks.toys import after, job_of, line_data, valley

pytestmark = pytest.mark.host_logic

# Each contender's figure after 8, 4, 2 and 1 epochs of 100 steps.
FIGURES = {
    "recipe": (4.0, 5.0, 6.0, 7.0),
    "adamw_tuned": (2.0, 3.0, 5.0, 7.0),
    "adaadam": (3.0, 4.0, 5.0, 6.0),
    "adasoap": (5.0, 2.0, 1.0, 3.0),  # It overfits.
}


def invented(trial):
    epochs = trial.contender.epochs or 8
    score = FIGURES[trial.contender.name][3 - int(math.log2(epochs))]
    return Run(score, valley(trial.rate or 1, 1e-2), beside=0.5, steps=100 * epochs)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command on one invented job, and returns the runs that it made."""
    job = job_of(invented, *whole.CONTENDERS, seeds=range(1))
    monkeypatch.setattr(whole, "JOBS", [job])
    monkeypatch.setitem(suites.SUITES, "whole", [job])
    monkeypatch.setitem(whole.RECIPES, job.name, whole.Recipe(None, 8, "Loss", "4.1", ""))
    monkeypatch.setenv(sources.FOLDER_VARIABLE, "")

    def run(*flags):
        assert not cli.main(["run", "whole", *flags, "--results", str(tmp_path)])
        return re.findall(r"    (.*), seed", capsys.readouterr().out)

    return run


def test_a_change_to_the_rule_repeats_only_our_runs_and_their_shorter_ones(run):
    assert len(run()) == 2 + 5 + 3 + 4
    repeated = run("--rerun", "--contenders", "adaadam")
    assert repeated == ["AdaAdam()", "AdaAdam(), 4 epochs", "AdaAdam(), 2 epochs"]


def test_the_tables_give_the_times_to_both_targets_and_the_search(run, tmp_path):
    run()
    paces = dict.fromkeys(FIGURES, (0, 0.1)) | {"adaadam": (20, 0.1)}
    other = "torch" if keras.backend.backend() == "jax" else "jax"
    measured = {"line": paces, f"line on {other}": paces | {"adaadam": (0, 0.1)}}
    (tmp_path / "whole" / "paces.json").write_text(json.dumps(measured))
    final, to_recipe, to_adamw, search, _ = report.sections(
        Runner(Store(tmp_path / "whole"))
    ).values()
    assert "| 4.1 | 4.000 (0.500) | 2.000 (0.500) | 3.000 (0.500) | 5.000 (0.500) |" in final
    assert "| line | 80 (1.00) | 28 (0.35) | 60 (0.75) | 10 (0.12) |" in to_recipe
    assert f"| line, on {other} | 80 (1.00) | 28 (0.35) | 40 (0.50) |" in to_recipe
    assert "| All: the median | (1.00) | (0.35) | (0.75) |" in to_recipe
    assert "| line | not in 80 | 80 (1.00) | not in 100 | 14 (0.18) |" in to_adamw
    assert "| All: the median | not reached | (1.00) | not reached | (0.18) |" in to_adamw
    assert "| line | 0.01 | 3 | 240 |" in search


def test_a_diverged_run_reaches_no_target():
    figures = [Figure([Run(1.0, steps=40)]), Figure([Run(math.inf)])]
    assert targets.seconds_to(2.0, figures, Pace(5, 1)) == 45


def test_the_pace_sets_the_first_epochs_compiling_apart(monkeypatch):
    train, validation, test = line_data()
    ticks = itertools.accumulate([0, 13, *[1000, 3] * clock.TURNS, 1000])

    def write(epochs):
        return Fit(after(), "mse", train.first(30), test, epochs, 8, validation=validation)

    monkeypatch.setitem(whole.RECIPES, "line", whole.Recipe(write, 8, "", "", ""))
    monkeypatch.setattr(turns, "time", SimpleNamespace(perf_counter=ticks.__next__))
    assert clock._pace("line", 0, 0.5, lambda: None) == (10, 1)  # Two batches, and the last.


@pytest.mark.parametrize(("kind", "decay"), [("AdamW", 0.1), ("SGD", c.WEIGHT_DECAY)])
def test_tuned_adamw_keeps_only_a_recipes_settings_for_adamw(kind, decay):
    arguments = {"steps": 100, "learning_rate": 5.0, "weight_decay": 0.1}
    made = Trial(c.SCHEDULED_ADAMW, 0.02).optimizer(getattr(keras.optimizers, kind), **arguments)
    rates = []
    for step in (5, 10, 55, 100):
        made.iterations.assign(step)
        rates.append(float(made.learning_rate))
    assert (made.weight_decay, rates) == (decay, pytest.approx([0.01, 0.02, 0.01, 0], abs=1e-7))


def test_the_gpt_has_nanogpts_weights_and_cannot_see_ahead():
    model = transformer.gpt_2(4, 128, 4, 65, 64)
    spreads = sorted(round(float(w.std()), 3) for w in model.get_weights() if w.ndim > 1)
    assert model.count_params() == 804_096
    assert spreads == [0.007] * 8 + [0.02] * 18
    codes = np.zeros((2, 64), "int32")
    codes[1, 10] = 1
    logits = keras.ops.convert_to_numpy(model(codes))
    assert np.flatnonzero(abs(logits[0] - logits[1]).max(1) > 1e-5)[0] == 10


def test_a_shorter_run_is_the_same_script_with_fewer_epochs():
    x = np.ones((8, 2), "float32")
    split = Split(x.cumsum(0), x.cumsum(0)[:, :1])
    recipe = whole.Recipe(
        lambda epochs: Fit(after(), "mse", split, split, epochs, 4), 4, "", "", ""
    )
    contenders = c.RECIPE, dataclasses.replace(c.RECIPE, epochs=1)
    assert [recipe.train(Trial(contender)).steps for contender in contenders] == [8, 2]
