"""The everyday benchmark follows its own protocol."""

import math

import keras
import numpy as np
import pytest

from benchmarks.everyday import cli, contenders, generator, named, report
from benchmarks.everyday.results import Results, Run
from benchmarks.everyday.script import Fit, balanced
from tests.support import BACKEND

ADAM, OURS = contenders.CONTENDERS["adam"], contenders.CONTENDERS["adaadam"]


def synthetic(backend):
    """The cheapest development job that needs no data set."""
    recipes = [generator.Recipe.draw(number) for number in generator.DEVELOPMENT]
    linear = [r for r in recipes if r.source in ("curve", "two classes") and r.network.depth <= 1]
    jobs = generator.jobs([r.number for r in sorted(linear, key=lambda recipe: recipe.steps)])
    return next(job for job in jobs if job.backend == backend)


def test_the_jobs_are_many_and_the_fresh_ones_unseen():
    assert len({job.name for job in named.JOBS}) >= 20
    assert not set(generator.FRESH) & set(generator.DEVELOPMENT)
    assert len({str(generator.Recipe.draw(number)) for number in generator.FRESH}) >= 100


@pytest.mark.parametrize(("first", "ratio"), [(1.1, 1.1), (2.0, 1.0), (math.inf, math.inf)])
def test_a_random_job_is_repeated_only_if_it_looks_bad(first, ratio):
    def runs(contender, seed):
        return Run(1.0 if contender is ADAM else [first, 0.5, 0.5][seed])

    assert contenders.measure(OURS, synthetic("jax"), runs).ratio == ratio


def test_a_job_on_which_adam_does_not_beat_a_constant_is_left_out():
    job = synthetic("jax")
    constant = generator.Recipe.draw(int(job.name)).constant_loss()
    assert contenders.counts(job, lambda *_: Run(0.99 * constant))
    assert not contenders.counts(job, lambda *_: Run(1.01 * constant))


def test_validation_counts_class_weights_and_no_penalty():
    y = np.array([[0.0], [0.0], [0.0], [1.0]], "float32")
    split = generator.Split(y, y)
    script = Fit(keras.Sequential(), "mae", split, split, 1, class_weight=balanced(y))
    assert script.judge(0 * y) == pytest.approx(0.5)


@pytest.mark.skipif(BACKEND == "torch", reason="no random job runs there")
def test_the_command_resumes(tmp_path, capsys):
    job = synthetic(BACKEND)
    arguments = ["--jobs", job.name, "--backend", BACKEND, "--results", str(tmp_path)]
    for flag, trains in (("--optimizers", True), ("--optimizers", False), ("--rerun", True)):
        assert cli.main([*arguments, flag, "adam"]) == 0
        assert ("seed 0" in capsys.readouterr().out) == trains
    assert list(Results(tmp_path, BACKEND).runs) == [("adam", job.name, 0)]


def test_two_processes_keep_each_others_runs(tmp_path):
    processes = {job: Results(tmp_path, "jax") for job in ("1", "3")}
    for job, stored in processes.items():
        stored.add("adam", job, 0, Run(1.0))
    processes["1"].forget("adam", ["1"])
    assert list(Results(tmp_path, "jax").runs) == [("adam", "3", 0)]


def test_the_report_gives_ratios_and_marks_warnings(tmp_path):
    job = named.JOBS[0]
    stored = Results(tmp_path, job.backend)
    for seed in contenders.SEEDS:
        stored.add("adam", job.name, seed, Run(2.0))
        stored.add("adaadam", job.name, seed, Run(1.0 + seed / 2, ("uneasy",)))
    text = report.write(tmp_path)
    assert "| 0.75 † | – |" in text
    assert f"| Named | AdaAdam() | 1 of {len(named.JOBS)} | 0.750 | 0 | 0 | 0 | 0.75 | 1 |" in text
