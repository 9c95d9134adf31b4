"""A job that trains in an instant, and runs that are made up."""

import dataclasses
import math

import keras
import numpy as np

from benchmarks import data
from benchmarks.job import Contender, Job, Run
from benchmarks.jobs.task import Task
from benchmarks.runner import Runner
from benchmarks.store import Store

SEEDS, STEPS = range(3), 20


def line_data():
    x = np.random.default_rng(0).normal(size=(48, 2)).astype("float32")
    return data.shuffle_and_split(x, x @ np.array([[3.0], [-2.0]], "float32"), held_out=8)


def after(*layers):
    """A linear model behind the given layers."""
    return keras.Sequential([keras.Input((2,)), *layers, keras.layers.Dense(1, use_bias=False)])


SGD = Contender("sgd", "SGD", lambda request: keras.optimizers.SGD(request.rate or 0.05))
LINE = Task(line_data, after, batch_size=8, steps=STEPS)


def job_of(task, *contenders, **options):
    return Job("line", "", task, contenders or (SGD,), keras.backend.backend(), **options)


def valley(rate, best):
    return 1 + math.log10(rate / best) ** 2


def invent(folder, jobs, contenders, score, **fields):
    """Store runs whose best rate is 0.01, and whose seeds differ by 1%."""

    def train(job, trial):
        own = score(job.name) * (1 + (trial.seed - 1) / 100)
        return Run(own, valley(trial.rate, 1e-2) if trial.rate else own, seconds=1, **fields)

    class Invented(Job):
        run = train

    runner = Runner(Store(folder), trains=True)
    for job in jobs:
        invented = Invented(**{f.name: getattr(job, f.name) for f in dataclasses.fields(job)})
        for contender in contenders:
            runner.figure(invented, contender)
