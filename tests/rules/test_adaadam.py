"""AdaAdam's rule, on scalars."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_adasgd import backend
from keras_adasgd.rules.adaadam import agreement, moments, pacing
from keras_adasgd.rules.paper.trial import Trial


def real(value):
    return backend.constant(value, "float32")


def state_of(**fields):
    """After a few hundred steps, with weights so large that the guard is idle."""
    usual = {"curvature": 10.0, "first_size": 1e3, "age": 499, "steps": 499, "count": 31}
    dtypes = {float: "float32", int: "int32", bool: "bool"}
    values = agreement.State(**usual | fields)
    return agreement.State(*(backend.constant(value, dtypes[type(value)]) for value in values))


def step_size(length=1000, **fields):
    return float(agreement.step_size(state_of(**fields), real(length)))


def trial_of(curvature, size=0.1):
    """On a parabola with slope −1."""
    return Trial(*map(real, (size, 1, 1 - size + curvature * size**2 / 2, size, size, 1e-6)))


def after_own(state, trial):
    return agreement.observe_own(state, trial, real(1), 0.8, 0.5)


@pytest.mark.parametrize(
    ("shared", "expected"), [(0.0, 1 / 30), (5.0, 1 / 7.625), (10.0, 4.0), (99.0, 4.0)]
)
def test_agreement_lengthens_the_step_up_to_the_limit_of_momentum(shared, expected):
    assert step_size(shared_curvature=shared) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("weight", [1.0, 0.3, 0.05])
def test_the_limit_is_where_steps_on_a_parabola_begin_to_grow(weight):
    def growth(rate):
        of_gradient = moments.NEWEST_SHARE + (1 - moments.NEWEST_SHARE) * weight
        step = [[1 - rate * of_gradient, -rate * (1 - of_gradient)], [weight, 1 - weight]]
        return max(abs(np.linalg.eigvals(step)))

    limit = float(moments.stability_limit(real(weight)))
    assert growth(0.99 * limit) < 1 < growth(1.01 * limit)


def test_caution_grows_with_age_but_not_for_ever():
    sizes = [step_size(age=age - 1) for age in (1000, 4000, 20_000, 10**7)]
    assert sizes == pytest.approx([1 / 30, 1 / 60, 1 / 30 / 20**0.5, 1 / 30 / 20**0.5], rel=1e-5)


@pytest.mark.parametrize(
    ("length", "share"), [(10, 0.3), (900, 0.1), (10**9, 3 / 4000**0.5), (0, 3 / 500**0.5)]
)
def test_without_curvature_the_guard_holds_the_step_to_a_share_of_the_weights(length, share):
    flat = {"curvature": 1e-20, "first_size": 2.0, "age": 5}
    assert step_size(length, **flat) == pytest.approx(2 * share, rel=1e-5)


def test_growth_of_the_weights_loosens_the_guard_only_if_it_is_not_noise():
    grown = {"curvature": 1e-9, "first_size": 1.0, "weight_size": 100.0}
    assert step_size(900, squared_steps=1800.0, **grown) == pytest.approx(8, rel=1e-4)
    grown["squared_steps"] = 1e4
    assert step_size(900, shared_curvature=1e-9, **grown) == pytest.approx(10, rel=1e-4)
    assert step_size(900, shared_curvature=2e-10, **grown) == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize(("curvature", "size"), [(0.1, 5.0), (0.0, 0.2), (-0.1, 0.2)])
def test_only_a_loss_with_a_bottom_says_that_the_weights_have_far_to_go(curvature, size):
    fresh = backend.constant(True, "bool")
    state = agreement.seeded(state_of(curvature=0.125), fresh, trial_of(curvature, 8), real(0.2))
    assert float(state.first_size) == pytest.approx(size, rel=1e-4)


def test_an_extreme_observation_is_cut_and_tried_again_and_a_second_halves_the_trial():
    once = after_own(state_of(), trial_of(1e6))
    assert float(once.curvature) == pytest.approx(10 + (100 - 10) / 16)
    assert (int(once.wait), bool(once.paired)) == (1, False)
    assert float(after_own(once, trial_of(np.inf)).curvature) == 2 * float(once.curvature)


def test_a_difference_within_rounding_teaches_nothing():
    state = after_own(state_of(), trial_of(50)._replace(tolerance=real(0.1)))
    assert (float(state.curvature), bool(state.paired)) == (10, False)


def test_trials_cost_under_a_tenth_of_a_forward_pass_for_each_step():
    step = trials = 0
    while step < 5000:
        step, trials = step + int(pacing.period(backend.constant(step, "int32"))), trials + 2
    assert 300 < trials < 500


def test_warm_up_and_decay():
    assert [float(pacing.warm_up(real(49), real(n))) for n in (10, 1000, 10**9, 0)] == (
        pytest.approx([1, 0.5, 0.25, 1])
    )
    decays = [float(pacing.decay(real(k), real(100), 0.6)) for k in (0, 60, 80, 99, 500)]
    assert decays == pytest.approx([1, 1, 0.5, 0.025, 0.025])
    assert [float(pacing.decay(real(500), real(0), start)) for start in (0, 0.6)] == [0.5, 1]
    assert float(pacing.decay(real(99), real(100), 1)) == 1


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(width=32), min_size=8, max_size=8))
def test_no_trial_can_take_the_step_size_past_the_guard(numbers):
    state = state_of(first_size=1.0)
    for trial_loss, decrease in zip(numbers[::2], numbers[1::2], strict=True):
        trial = Trial(*map(real, (0.1, 1, trial_loss, decrease, abs(decrease), 1e-6)))
        state = agreement.observe_shared(after_own(state, trial), trial, 0.8)
        assert 0 < float(agreement.step_size(state, real(900))) < 0.1001
