"""A run must be the same whether or not it shares a compilation, and fair to the peers."""

import dataclasses
import math

import keras
import numpy as np
import pytest

from benchmarks import contenders, data, sweep
from benchmarks.job import Contender, Trial
from benchmarks.jobs import task
from benchmarks.peers import scheduled
from tests.benchmarks.toys import LINE, SGD, STEPS, after, job_of, line_data
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "jax", reason="the tasks run on JAX")


def last_kernel(contender, rate=None, seed=0):
    trial = Trial(contender, rate, seed)
    job_of(LINE).run(trial)
    (model,) = trial.compiled.values()
    return model.get_weights()[-1]


def by_hand(step, seed):
    """The first kernel, and the last after `step(gradient, kernel)` on each batch."""
    keras.utils.set_random_seed(seed)
    start = kernel = after().get_weights()[0]
    for x, y in task.batches(line_data().train, 8, STEPS, seed):
        kernel = step(2 * x.T @ (x @ kernel - y) / len(x), kernel)
    return start, kernel


@pytest.mark.parametrize("contender", [SGD, contenders.ADA_ADAM], ids=lambda c: c.name)
def test_a_run_on_an_earlier_runs_step_ends_like_one_on_its_own(contender):
    job = job_of(dataclasses.replace(LINE, build_model=lambda: after(keras.layers.Dropout(0.5))))
    compiled = {}
    first = job.run(Trial(contender, 0.01, 0, compiled))
    shared, alone = (job.run(Trial(contender, 0.05, 1, steps)) for steps in (compiled, {}))
    assert shared[:3] == alone[:3] != first[:3]


def test_rates_and_seeds_share_one_compilation():
    traces, compiled = [], {}

    class Counted(scheduled.Adam):
        def update_step(self, *arguments):
            traces.append(None)
            super().update_step(*arguments)

    counted = Contender("counted", "", lambda r: Counted(r.steps, learning_rate=r.rate))
    slow, fast = (job_of(LINE).run(Trial(counted, *p, compiled)) for p in ((0.01, 0), (0.3, 1)))
    assert fast.score < slow.score / 2
    assert len(traces) == 1


def test_variations_reach_the_rule_and_share_one_compilation():
    compiled = {}
    settings = ["rate=0.12", "rate=0.01,gain_rate=0", "rate=0.001,gain_rate=0"]
    rule, same, slow, slower = (
        job_of(LINE).run(Trial(contender, compiled=compiled))
        for contender in sweep.variations(False, [], settings)
    )
    stock = job_of(LINE).run(Trial(contenders.ADA_ADAM))
    assert rule.score == same.score == pytest.approx(stock.score, rel=1e-4)
    assert slow.peak_rate == pytest.approx(10 * slower.peak_rate, rel=1e-4)
    assert len(compiled) == 1


def test_overflow_and_a_loss_above_the_start_are_divergence():
    compiled = {}
    runs = [job_of(LINE).run(Trial(SGD, rate, 0, compiled)) for rate in (1e9, -0.01, 0.01)]
    assert [math.isinf(run.score) for run in runs] == [True, True, False]


def test_an_epoch_visits_each_example_once_in_a_new_order():
    split = data.Split(np.arange(12), np.arange(12))
    first, second = np.reshape([x for x, _ in task.batches(split, 4, 6, seed=0)], (2, 12))
    assert sorted(first) == sorted(second) == list(range(12))
    assert list(first) != list(second)


def test_a_schedule_is_not_taken_from_an_earlier_runs_step():
    adamw, compiled = contenders.SCHEDULED_ADAMW, {}
    job_of(LINE).run(Trial(adamw, 0.01, 0, compiled))
    shared, alone = (job_of(LINE).run(Trial(adamw, 0.3, 0, steps)) for steps in (compiled, {}))
    assert shared.score == alone.score


def test_the_schedule_rises_to_the_peak_then_follows_a_cosine():
    shares = [float(scheduled.warm_up_cosine(step, 100)) for step in (0, 4, 10, 40, 100)]
    assert shares == pytest.approx([0.1, 0.5, 1, 0.75, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("peer", "stock"),
    [
        (contenders.TUNED_ADAM, keras.optimizers.Adam),
        (contenders.TUNED_SGD, lambda rate: keras.optimizers.SGD(rate, momentum=0.9)),
    ],
)
def test_a_scheduled_peer_is_the_stock_optimizer_with_a_schedule(peer, stock):
    class Schedule(keras.optimizers.schedules.LearningRateSchedule):
        def __call__(self, step):
            return 0.05 * scheduled.warm_up_cosine(step, STEPS)

        def get_config(self):
            return {}

    expected = last_kernel(Contender("stock", "", lambda request: stock(Schedule())))
    np.testing.assert_allclose(last_kernel(peer, rate=0.05), expected, atol=1e-5)


def test_prodigy_follows_optax():
    optax = pytest.importorskip("optax")
    transform, states = optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, STEPS)), []

    def step(gradient, kernel):
        state = states.pop() if states else transform.init(kernel)
        change, state = transform.update(gradient, state, kernel)
        states.append(state)
        return kernel + np.asarray(change)

    start, end = by_hand(step, seed=2)
    moved = last_kernel(contenders.PRODIGY, seed=2) - start
    np.testing.assert_allclose(moved, end - start, rtol=0.02)


def test_schedule_free_is_judged_at_the_mean_of_its_iterates():
    iterates = []

    def record(batch, logs):
        iterates.append(callback.model.optimizer.variables[2].numpy())

    callback, model = keras.callbacks.LambdaCallback(on_train_batch_end=record), after()
    model.compile(scheduled.ScheduleFree(STEPS, learning_rate=0.1), "mse")
    model.fit(*line_data().train, 8, 5, callbacks=[callback], verbose=0)
    np.testing.assert_allclose(model.get_weights()[0], np.mean(iterates, axis=0), rtol=1e-4)
