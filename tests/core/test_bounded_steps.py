"""No step grows without a bound, however long a run goes on."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSOAP
from tests.support import BACKEND

pytestmark = [
    pytest.mark.long_run,
    pytest.mark.skipif(BACKEND != "jax", reason="the whole run is one scan"),
]


def path_under(optimizer, gradients, scale=1):
    """Return an 8 × 8 kernel after each step."""
    import jax

    def step(carry, gradient):
        weights, state = optimizer.stateless_apply(carry[1], [gradient], carry[0])
        return (weights, state), weights[0]

    optimizer.build([kernel := keras.Variable(scale * np.random.rand(8, 8), dtype="float32")])
    start = [kernel.value], [variable.value for variable in optimizer.variables]
    return np.asarray(jax.lax.scan(step, start, gradients.astype("float32"))[1])


@pytest.mark.parametrize(("total_steps", "power"), [(None, 2), (10**6, 2.5)])
def test_under_a_gradient_of_one_sign_a_weight_grows_as_a_low_power(total_steps, power):
    path = path_under(AdaAdam(total_steps=total_steps), -np.ones((10_000, 8, 8)))
    assert 10 < path[-1].mean() / path[999].mean() < 1.1 * 10**power


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_steps_die_out_with_the_gradient_and_are_short_when_it_returns(kind):
    """As at a loss of 0. The given β₂ only makes v forget sooner."""
    scales = np.concatenate([np.ones(300), np.geomspace(1, 1e-7, 700), np.ones(1)])
    gradients = scales[:, None, None] * np.random.normal(0.2, size=(len(scales), 8, 8))
    optimizer = kind(beta_2=0.9, local_phase_start=1)
    steps = abs(np.diff(path_under(optimizer, gradients), axis=0)).mean((1, 2))
    assert steps[-20:-1].mean() < 1e-3 * steps[280:299].mean()
    assert steps[-1] < 0.3 * steps[280:299].mean()


def test_a_weight_does_not_run_away_in_the_hundred_steps_that_a_policy_needs_to_answer():
    """With a limit that grows by the step count, a temperature goes too far to return."""
    assert path_under(AdaAdam(), -np.ones((100, 8, 8)), scale=3)[-1].mean() < 30


def test_a_tiny_start_still_grows_quickly_in_a_run_without_an_end():
    """Adam's steps of 0.001 would take it to 0.3."""
    assert path_under(AdaAdam(), -np.ones((300, 8, 8)), scale=0.005)[-1].mean() > 1
