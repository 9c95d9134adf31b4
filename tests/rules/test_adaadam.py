"""AdaAdam's rule, on scalars."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_adasgd import backend
from keras_adasgd.rules.adaadam import curvature, gradients, moments, pacing, short_memory
from keras_adasgd.rules.adaadam import step_size as sizing
from keras_adasgd.rules.adaadam.state import State, admitted
from keras_adasgd.rules.paper.trial import Trial


def real(value):
    return backend.constant(value, "float32")


def state_of(**fields):
    """After a few hundred steps."""
    usual = {"curvature": 10.0, "first_size": 1e3, "age": 499, "steps": 499, "count": 31}
    dtypes = {float: "float32", int: "int32", bool: "bool"}
    values = State(**usual | fields)
    return State(*(backend.constant(value, dtypes[type(value)]) for value in values))


def flag(value):
    return backend.constant(value, "bool")


def step_size(**fields):
    """That of the curvatures alone."""
    return float(curvature.step_size(state_of(**fields), real(1000)))


def peak(length=900, tried=True, **fields):
    """At the end of the time that boldness takes, with weights of size 3: a prior of 0.1."""
    usual = {"first_size": 3.0, "age": 399, "distance": 1e3}
    return float(sizing.peak(state_of(**usual | fields), real(length), flag(tried)))


def trial_of(seen, size=0.1):
    """On a parabola with slope −1."""
    return Trial(*map(real, (size, 1, 1 - size + seen * size**2 / 2, size, size, 1e-6)))


def after_own(state, trial):
    return curvature.observe_own(state, trial, 0.8, 0.5)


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
    ("length", "share"), [(10, 4 / 20), (900, 4 / 30), (10**9, 4 / 4000**0.5), (0, 4 / 4000**0.5)]
)
def test_without_curvature_the_guard_holds_the_step_to_a_share_of_the_weights(length, share):
    age = 399 if 0 < length < 1000 else 1199
    assert peak(length, curvature=1e-20, age=age) == pytest.approx(3 * share, rel=1e-5)


def test_a_measurement_moves_the_prior_by_its_cube_root_unless_batches_agree():
    assert peak(curvature=1 / 3 / 0.8) == pytest.approx(0.2, rel=1e-4)
    assert peak(curvature=1 / 3 / 1e-4) == pytest.approx(0.01, rel=1e-4)
    assert peak(curvature=4e5, shared_curvature=4e5) == pytest.approx(1e-4, rel=1e-3)
    assert peak(tried=False, distance=1.6) == pytest.approx(0.2, rel=1e-4)


def test_going_past_the_prior_takes_time():
    assert peak(curvature=1e-20, age=134) == pytest.approx(0.2, rel=1e-4)


def test_uneven_gradients_lower_the_prior():
    uneven = {"squared_gradient_norm": 64.0, "typical_norm": 1.0}
    assert peak(curvature=1 / 3 / 0.05, **uneven) == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize(
    ("norms", "length", "lowest", "highest"),
    [
        pytest.param([1, 2] * 50, 900, 1, 1, id="ordinary noise"),
        pytest.param(0.7 ** np.arange(100), 900, 1, 1, id="falling"),
        pytest.param(([1e3] + [1] * 19) * 5, 900, 0.2, 0.3, id="a rare class"),
        pytest.param([1, 2] * 50, 0, 0, 0, id="no final decay"),
    ],
)
def test_a_short_memory_waits_for_rare_batches(norms, length, lowest, highest):
    state = state_of(age=0)
    for norm in norms:
        state = short_memory.observe(state, real(norm**2), 0.8)
        state = state._replace(age=state.age + 1)
    assert lowest <= float(short_memory.haste(state, real(length))) <= highest


def test_growth_of_the_weights_loosens_the_guard_only_if_it_is_not_noise():
    grown = {"curvature": 1e-9, "weight_size": 100.0}
    assert peak(squared_steps=1800.0, **grown) == pytest.approx(4 * 80 / 30, rel=1e-4)
    assert peak(squared_steps=1e4, **grown) == pytest.approx(0.4, rel=1e-4)


def test_the_distance_is_the_pull_over_the_total_and_never_falls():
    state = state_of(first_size=1.0, squared_gradient_norm=1.0)
    state = gradients.observe(state, gradients.Travel(real(6), real(3)), real(1))
    assert float(state.distance) == 2
    assert float(state.carry) == pytest.approx(0.9995 * (1e-3 / 2) ** 2)
    assert (
        float(gradients.observe(state, gradients.Travel(real(-9), real(3)), real(1)).distance) == 2
    )


def test_a_heavy_batch_brings_the_next_trial_forward():
    def waited(squared_norm):
        state = state_of(squared_gradient_norm=1.0)
        return float(
            admitted(state, flag(False), flag(False), real(squared_norm), real(1), 1e-3, 0.8).waited
        )

    assert waited(1.0) == pytest.approx(1)
    assert waited(100.0) > int(pacing.period(state_of().steps))


@pytest.mark.parametrize(("seen", "size"), [(0.1, 5.0), (0.0, 0.2), (-0.1, 0.2)])
def test_only_a_loss_with_a_bottom_says_that_the_weights_have_far_to_go(seen, size):
    fresh = backend.constant(True, "bool")
    state = curvature.seeded(state_of(curvature=0.125, weight_size=0.2), fresh, trial_of(seen, 8))
    assert float(state.first_size) == pytest.approx(size, rel=1e-4)


def test_an_extreme_observation_is_cut_and_tried_again_and_a_second_halves_the_trial():
    once = after_own(state_of(), trial_of(1e6))
    assert float(once.curvature) == pytest.approx(10 + (100 - 10) / 16)
    assert (int(once.wait), bool(once.paired)) == (0, False)
    assert float(after_own(once, trial_of(np.inf)).curvature) == 2 * float(once.curvature)


def test_a_difference_within_rounding_teaches_nothing():
    state = after_own(state_of(), trial_of(50)._replace(tolerance=real(0.1)))
    assert (float(state.curvature), bool(state.paired)) == (10, False)


def test_a_curvature_far_above_the_estimate_is_not_taken_for_a_wrong_gradient():
    state = state_of(doubts=curvature.DOUBTS, direction_norm=1.0)
    for _ in range(curvature.PROBES):
        size = float(curvature.trial_size(state, real(0), real(1000), real(100)))
        state = after_own(state, trial_of(80, size))
    assert not state.untried


def test_trials_cost_under_a_twentieth_of_a_forward_pass_for_each_step():
    step = trials = 0
    while step < 5000:
        step, trials = step + int(pacing.period(backend.constant(step, "int32"))), trials + 2
    assert 150 < trials < 250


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
        state = curvature.observe_shared(after_own(state, trial), trial, 0.8)
        assert 0 < float(sizing.peak(state, real(900), flag(True))) < 4.001 / 30
