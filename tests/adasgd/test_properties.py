"""Properties of the step-size rules, for any input."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_adasgd import backend
from keras_adasgd.adasgd import outliers, search
from keras_adasgd.adasgd import rule as paper
from keras_adasgd.adasgd.trial import Trial
from keras_adasgd.core.rate import Bounds

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
anything = st.floats(width=32)
moderate = st.integers(1, 10**6).map(lambda n: n / 1000)


@pytest.fixture(autouse=True, scope="module")
def _as_within_a_step():
    """The rules compute both sides of a choice, and NumPy would warn of a NaN in the other."""
    with backend.without_gradients():
        yield


some_bounds = st.sampled_from([Bounds(), Bounds(1e-3, 10.0), Bounds(0.5, 0.5)])


def tensors(record):
    dtypes = {bool: "bool", int: "int32", float: "float32"}
    return type(record)(*(backend.constant(value, dtypes[type(value)]) for value in record))


def real(value):
    return backend.constant(value, "float32")


def flag(value):
    return backend.constant(value, "bool")


def searched(step_size):
    return paper.restarted(tensors(paper.State()), flag(True), real(step_size))


def on_parabola(step_size, curvature, squared_norm=1.0, loss=1.0):
    decrease = step_size * squared_norm
    trial_loss = loss - decrease + curvature * step_size * decrease / 2
    return Trial(step_size, real(loss), trial_loss, decrease, decrease, real(abs(loss) * 2**-21))


def advance(state, trial, local=False, bounds=Bounds()):  # noqa: B008
    return paper.advance(state, trial, flag(local), paper.Settings(0.8, 0.5, bounds))


@quick
@given(st.lists(st.tuples(*[anything] * 4, st.booleans()), min_size=1, max_size=4), some_bounds)
def test_the_step_size_stays_finite_positive_and_bounded(observations, bounds):
    state = searched(0.5)
    for *values, local in observations:
        loss, *rest = map(real, values)
        trial = Trial(state.step_size, loss, *rest, tolerance=abs(loss) * 2**-21)
        state = advance(state, trial, local, bounds)
        assert np.float32(bounds.lower) <= float(state.step_size) <= np.float32(bounds.upper)
        assert float(state.curvature) > 0
        assert all(math.isfinite(float(field)) for field in state)


@quick
@given(
    st.lists(st.tuples(moderate, moderate, moderate, st.booleans()), min_size=1, max_size=4),
    st.integers(-20, 20),
)
def test_scaling_the_loss_scales_the_step_size_inversely(observations, exponent):
    def final_step_size(scale):
        state = searched(0.01 / scale)
        for curvature, norm, loss, local in observations:
            trial = on_parabola(state.step_size, scale * curvature, scale**2 * norm, scale * loss)
            state = advance(state, trial, local)
        return float(state.step_size)

    scale = 2.0**exponent
    assert final_step_size(scale) * scale == pytest.approx(final_step_size(1.0), rel=1e-5)


@quick
@given(st.lists(st.tuples(*[st.floats(-(2.0**60), 2.0**60, width=32)] * 2), min_size=1, max_size=4))
def test_the_peaks_stay_finite(batches):
    state = tensors(outliers.State())
    for loss, norm in batches:
        state, _ = outliers.screen(state, real(loss), real(abs(norm)), flag(False))
        assert all(math.isfinite(float(field)) for field in state)


def run_search(guess, trial_at, bounds=Bounds()):  # noqa: B008
    state = search.start(flag(True), real(guess))
    while state.running:
        state = search.advance(state, trial_at(search.next_try(state)), 0.5, bounds)
    return float(search.result(state, real(guess)).step_size)


@pytest.mark.parametrize("guess", [1e-9, 0.3, 1e4])
def test_the_search_ends_just_below_one_over_the_curvature(guess):
    assert 0.5 / 7 < run_search(guess, lambda size: on_parabola(size, 7.0)) <= 1 / 7


def test_the_search_ends_at_its_bounds():
    bounds = Bounds(0.25, 4.0)
    assert run_search(1.0, lambda size: on_parabola(size, 1e-3), bounds) == 4.0
    assert run_search(1.0, lambda size: on_parabola(size, math.nan), bounds) == 0.25


def test_the_search_does_not_grow_at_a_minimizer():
    assert run_search(0.125, lambda size: on_parabola(size, 1.0, squared_norm=1e-14)) == 0.125


def test_a_rise_within_rounding_is_accepted_and_teaches_no_curvature():
    state = advance(searched(0.5), on_parabola(real(0.5), 2.0))
    tiny = Trial(*map(real, (0.5, 1.0, 1.0 + 2**-23, 1e-9, 1e-9, 2**-21)))
    after = advance(state, tiny)
    assert not after.retrying
    assert float(after.curvature) == float(state.curvature)


def test_a_concave_stretch_at_most_halves_the_curvature():
    state = advance(searched(0.5), on_parabola(real(0.5), 2.0))
    assert float(advance(state, on_parabola(real(0.5), -100.0)).curvature) == 1.0


def test_a_rare_class_is_no_outlier_but_a_single_huge_batch_is():
    def verdicts(norms, starts_run=False):
        state, found = tensors(outliers.State()), []
        for norm in norms:
            state, is_new = outliers.screen(state, real(1), real(norm**2), flag(starts_run))
            found.append("outlier" if state.in_a_row else "new" if is_new else "")
        return found

    assert not any(verdicts([1.0] * 10 + [1e-3] * 50 + [1.0]))
    assert verdicts([1.0] * 10 + [50.0, 1.0])[10:] == ["outlier", ""]
    for before, starts_run, patience in [(10, False, 5), (120, False, 50), (120, True, 3)]:
        found = verdicts([1.0] * before + [1e4] * (patience + 2), starts_run)
        assert found[before:] == ["outlier"] * patience + ["new", ""]
    assert verdicts([1e4, 1.0, 1.0]) == ["", "new", ""]
    # What comes again is data, and the larger it is, the more often it must come.
    assert verdicts([1.0] * 10 + [500.0, 1.0, 700.0])[10:] == ["outlier", "", ""]
    assert verdicts([1.0] * 10 + [1e4, 1.0] * 3)[10::2] == ["outlier", "outlier", ""]
    assert verdicts([1.0] * 10 + [500.0] * 3 + [1.0, 700.0])[10:] == ["outlier"] * 3 + ["", ""]
