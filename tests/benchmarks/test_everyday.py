"""The everyday suite follows its own protocol."""

import dataclasses
import math

import keras
import numpy as np
import pytest

from benchmarks.contenders import ADA_ADAM, ADAM
from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs import everyday
from benchmarks.jobs.everyday import generator
from benchmarks.jobs.fit import Fit, balanced
from benchmarks.runner import Runner
from benchmarks.store import Store


def random_job(train):
    return dataclasses.replace(everyday.FRESH[0], train=train, constant_loss=lambda: 1.5)


def test_the_fresh_jobs_are_many_and_unseen():
    assert not set(generator.FRESH) & set(generator.DEVELOPMENT)
    assert len({job.description for job in everyday.FRESH if job.set_aside}) >= 100


@pytest.mark.parametrize(("first", "ratio"), [(1.1, 1.1), (2.0, 1.0), (math.inf, math.inf)])
def test_a_random_job_is_repeated_only_if_it_looks_bad(first, ratio, tmp_path):
    job = random_job(lambda t: Run(1.0 if t.contender is ADAM else [first, 0.5, 0.5][t.seed]))
    assert Runner(Store(tmp_path), trains=True).ratio(job, ADA_ADAM) == ratio


@pytest.mark.parametrize(("loss", "counts"), [(1.49, True), (1.51, False)])
def test_a_job_on_which_adam_does_not_beat_a_constant_is_left_out(loss, counts, tmp_path):
    runner = Runner(Store(tmp_path), trains=True)
    assert bool(runner.figure(random_job(lambda trial: Run(loss)), ADA_ADAM)) == counts


def test_adam_beats_a_constant_on_the_cheapest_random_job():
    draws = map(generator.Draw.numbered, generator.DEVELOPMENT)
    simple = (d for d in draws if d.source == "curve" and d.network.depth == 1)
    job = generator.job(min(simple, key=lambda draw: draw.steps).number)
    assert 0 < job.run(Trial(ADAM)).score < job.constant_loss()


def test_validation_counts_class_weights_and_no_penalty():
    y = np.array([[0.0], [0.0], [0.0], [1.0]], "float32")
    script = Fit(keras.Sequential(), "mae", Split(y, y), Split(y, y), 1, class_weight=balanced(y))
    assert script.judge(0 * y) == pytest.approx(0.5)
