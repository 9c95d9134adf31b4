"""The everyday suite follows its own protocol."""

import dataclasses
import math

import keras
import numpy as np
import pytest

from benchmarks.contenders import ADA_ADAM, ADAM
from benchmarks.data import Split
from benchmarks.job import Run, Trial
from benchmarks.jobs import everyday, metrics
from benchmarks.jobs.everyday import generator
from benchmarks.jobs.everyday.networks import Network
from benchmarks.jobs.everyday.sources import Examples
from benchmarks.jobs.fit import Fit, balanced, scripted, stopped
from benchmarks.runner import Runner
from benchmarks.store import Store
from tests.benchmarks.toys import SGD


def random_job(train):
    return dataclasses.replace(everyday.FRESH[0], train=train, constant_loss=lambda: 1.5)


def test_the_fresh_jobs_are_many_and_unseen():
    assert not set(generator.FRESH) & set(generator.DEVELOPMENT)
    assert all(job.set_aside for job in everyday.FRESH)
    assert len({job.description for job in everyday.FRESH + everyday.DEVELOPMENT}) == 400


def test_the_fresh_jobs_have_every_kind_of_script():
    draws = [d for d in map(generator.Draw.numbered, generator.FRESH) if d.script != "steps"]
    plain, stopping, whole = (
        [d for d in draws if d.script == kind]
        for kind in ("epochs", "early stopping", "whole batch")
    )
    assert len(draws) >= 60
    assert {200, 50_000} <= {d.examples.rows for d in draws}
    assert {"words", "diabetes", "penguins"} <= {d.examples.source for d in draws}
    assert 10 <= min(d.epochs for d in plain) < 15 < 150 < max(d.epochs for d in plain) <= 200
    assert {d.network.normalization for d in stopping} == {None, "batch"}
    assert {2, 3} <= {d.patience for d in stopping} <= set(range(2, 11))
    assert {d.examples.noise > 0 for d in whole if d.examples.source == "curve"} == {True, False}
    assert {math.ceil(d.examples.rows / d.batch_size) for d in whole} == {1, 2, 3}


@pytest.mark.parametrize(("first", "ratio"), [(1.1, 1.1), (2.0, 1.0), (math.inf, math.inf)])
def test_a_random_job_is_repeated_only_if_it_looks_bad(first, ratio, tmp_path):
    job = random_job(lambda t: Run(1.0 if t.contender is ADAM else [first, 0.5, 0.5][t.seed]))
    assert Runner(Store(tmp_path), trains=True).ratio(job, ADA_ADAM) == ratio


@pytest.mark.parametrize(("loss", "counts"), [(1.49, True), (1.51, False)])
def test_a_job_on_which_adam_does_not_beat_a_constant_is_left_out(loss, counts, tmp_path):
    runner = Runner(Store(tmp_path), trains=True)
    assert bool(runner.figure(random_job(lambda trial: Run(loss)), ADA_ADAM)) == counts


@pytest.mark.parametrize(
    ("script", "fits"), [("epochs", 1), ("second fit", 1.5), ("early stopping", 0.8)]
)
def test_adam_beats_a_constant_on_a_cheap_job_of_each_script(script, fits):
    network = Network(1, 64, "relu", None, 0.0, 0.0, "glorot_uniform")
    patience = 2 * (script == "early stopping")
    examples = Examples(0, "curve", rows=320)
    draw = generator.Draw(script, examples, "mse", False, network, 32, 12, patience=patience)
    run = dataclasses.replace(everyday.FRESH[0], train=scripted(draw.write)).run(Trial(ADAM))
    assert 0 < run.score < draw.constant_loss()
    assert run.steps == fits * 120


def drifting(**options):
    """Each epoch takes the weight 1 further, from 0 past the test's best of 2."""
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1, None, False, "zeros")])
    x = np.array([[1.0], [-1.0]], "float32")
    return Fit(model, "mae", Split(x, 100 * x), Split(x, 2 * x), 6, 2, **options)


@pytest.mark.parametrize(
    ("write", "weight"),
    [
        (drifting, 6),
        (lambda: drifting(by_batch=True), 6),
        (lambda: drifting(more_epochs=3), 9),
        (lambda: stopped(drifting(), patience=3), 5),
        (lambda: stopped(drifting(), patience=3, restores=True), 2),
    ],
)
def test_a_script_is_judged_by_the_weights_that_it_ends_with(write, weight):
    run = write().run(Trial(SGD, rate=1.0))
    assert (run.score, run.beside) == pytest.approx((weight - 2, 25 * (weight - 2) ** 2))


def test_the_test_loss_counts_class_weights_and_no_penalty():
    y = np.array([[0.0], [0.0], [0.0], [1.0]], "float32")
    silent = keras.layers.Dense(1, None, True, "ones", "zeros", kernel_regularizer="l2")
    model, split = keras.Sequential([keras.Input((1,)), silent]), Split(0 * y, y)
    model.compile("sgd")
    script = Fit(model, "mae", split, split, 1, class_weight=balanced(y))
    assert script.result().score == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("loss", "y", "predictions", "percent"),
    [
        ("binary_crossentropy", [[0], [1]], [[0.3], [0.3]], 50),
        ("binary_crossentropy", [[0, 0], [0, 1]], [[0.3, 0.3], [0.3, 0.3]], 25),
        (keras.losses.BinaryCrossentropy(from_logits=True), [[1], [1]], [[0.3], [0.3]], 0),
        (metrics.from_logits(), [0, 1, 1, 1], [[0, 2]] * 4, 25),
        ("binary_crossentropy", [[0.25], [0.75]], [[0.5], [0.5]], 100),
        ("mse", [[0], [4]], [[1], [3]], 25),
    ],
)
def test_the_usual_metric_suits_the_job(loss, y, predictions, percent):
    y = np.array(y)
    assert metrics.usual(loss, y)(y, np.array(predictions), None) == percent
