"""The whole of AdaAdam against `transcription.py`, on inputs that reach each of its branches."""

from typing import NamedTuple

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSOAP, backend
from keras_adasgd.core import update
from tests.contract.tools import assert_close, values
from tests.core.transcription import Transcription
from tests.support import BACKEND, compiled_step, to_numpy


class Run(NamedTuple):
    """`scales` multiplies the gradients of some steps, and `rates` sets the script's rate."""

    length: int
    steps: int = 0
    batches: int = 0
    watched: bool = False
    earlier: int = 0
    scales: dict = {}  # noqa: RUF012
    rates: dict = {}  # noqa: RUF012


BAD_BATCHES = {5: 100, 20: np.nan, 30: 1e5, 31: 1e6}
CASES = {
    "restrained": ({}, 2, [Run(100, batches=9), Run(20, batches=9, watched=True)]),
    "shallow, no table, no end": (
        {"amsgrad": True},
        None,
        [Run(0, 200, scales={0: 1e5} | dict.fromkeys(range(7, 200), 1e4)), Run(50, batches=3)],
    ),
    "headroom": (
        {"damping": False},
        4,
        [Run(100, scales=BAD_BATCHES, rates={70: 0.0005}), Run(10, scales={0: 1e3}, earlier=20)],
    ),
    "Adam's arguments": (
        {"learning_rate": 0.002, "beta_1": 0.8, "beta_2": 0.99, "epsilon": 1e-4},
        2,
        [Run(60, rates={20: 0.004, 40: 0.001})],
    ),
}


def problem(more_kernels):
    """Return the weights, and each one's target and the unit of its gradient."""
    normal = np.random.default_rng(0).normal
    weights = {
        "embeddings": 0.01 * normal(size=(20, 8)),
        "kernel": 0.1 * normal(size=(9, 12)),
        "zeros": np.zeros((12, 3)),
        "tiny": 0.5 * normal(size=(3, 2)),
        "sine": 0.004 * normal(size=(10, 8)),
        "faint": 0.001 * normal(size=(8, 10)),
        "normalized": 0.3 * normal(size=(8, 9)),
        "bias": np.zeros(12),
        "gamma": np.ones(9),
        "trained": 5 * normal(size=8),
        "scalar": np.array(40.0),
    } | {f"kernel_{i}": 0.2 * normal(size=(8, 8)) for i in range(more_kernels or 0)}
    targets = {n: w + 0.05 + 0.1 * normal(size=w.shape) for n, w in weights.items()}
    targets["faint"] += 50  # Its gradient keeps its sign.
    targets["tiny"] = weights["tiny"]  # Its gradient is all noise.
    units = dict.fromkeys(weights, 1) | {"sine": 30, "faint": 0.001, "gamma": 1e-4, "trained": 5}
    for name in ("embeddings", "tiny", "sine") if more_kernels is None else ():
        del weights[name]
    return weights, targets, units


def steps_of(case, plain, at_run=lambda run: None):
    """Step the transcription, and yield the gradients and the script's rate that it had."""
    options, more_kernels, runs = CASES[case]
    _, targets, units = problem(more_kernels)
    normal, rate = np.random.default_rng(1).normal, options.get("learning_rate", 0.001)
    for run in runs:
        plain.begin(run.length, run.earlier, run.batches, run.watched)
        at_run(run)
        for step in range(run.steps or run.length):
            gradients = {
                n: units[n] * (w - targets[n] + 0.1 * normal(size=w.shape))
                for n, w in plain.w.items()
            }
            w, g = plain.w["normalized"], gradients["normalized"]
            g -= w * np.sum(w * g) / np.sum(w * w)
            gradients = {n: np.array(run.scales.get(step, 1) * g) for n, g in gradients.items()}
            rate = run.rates.get(step, rate)
            plain.step(gradients, rate)
            yield gradients, rate


def transcription_for(case):
    options, more_kernels, _ = CASES[case]
    return Transcription(problem(more_kernels)[0], **options)


def test_the_cases_take_each_branch_both_ways():
    branches = set()
    for case in CASES:
        list(steps_of(case, plain := transcription_for(case)))
        branches |= plain.branches
    assert len(branches) > 60
    assert not {(name, not way) for name, way in branches} - branches


@pytest.mark.filterwarnings("ignore:AdaAdam skipped")
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("case", CASES)
def test_every_step_agrees_to_six_digits(case):
    """The script's rate is a float32, which limits that."""
    plain, optimizer = transcription_for(case), AdaAdam(**CASES[case][0])
    variables = [keras.Variable(w, dtype="float64", name=n) for n, w in plain.w.items()]

    def loss(*gradients):
        return sum(backend.total(g * w.value) for g, w in zip(gradients, variables, strict=True))

    def as_fit_would(run):
        known = {name: getattr(run, name) for name in ("length", "batches", "watched", "earlier")}
        optimizer.shared.run.change_on_host(
            position=0, restart=True, in_epoch=run.length > 0, **known
        )
        if optimizer.extras.anchors:
            optimizer.extras.anchors.release()

    if any(run.batches for run in CASES[case][2]):
        optimizer.extras.keep_anchors()
    step = compiled_step(optimizer, variables, loss)
    for number, (gradients, rate) in enumerate(steps_of(case, plain, as_fit_would)):
        optimizer.learning_rate = rate
        step(*gradients.values())
        for variable, (name, expected) in zip(variables, plain.w.items(), strict=True):
            message = f"{name} after step {number}"
            np.testing.assert_allclose(to_numpy(variable), expected, 1e-6, 1e-7, err_msg=message)


@pytest.mark.skipif(BACKEND != "jax", reason="the whole run is one scan")
@pytest.mark.usefixtures("float64")
def test_init_and_update_need_no_variables():
    import jax

    start = [np.random.normal(size=(3, 3)), np.zeros(3)]
    gradients = [np.random.normal(size=(8, *weight.shape)) for weight in start]
    variables, optimizer = [keras.Variable(w, dtype="float64") for w in start], AdaSOAP()
    pairs = list(zip(variables, gradients, strict=True))
    step = compiled_step(
        optimizer,
        variables,
        lambda k: sum((w.value * jax.numpy.take(g, k, 0)).sum() for w, g in pairs),
    )
    for number in range(8):
        step(number)
    config = optimizer._config()

    def pure_step(carry, gradients):
        weights, state = carry
        state, _ = update.update(dict(enumerate(gradients)), weights, state, rate, config)
        return (weights, state), None

    rate = np.float64(config.default_rate)
    (weights, _), _ = jax.lax.scan(pure_step, (start, update.init(config)), gradients)
    assert_close(weights, values(variables), 1e-6)
