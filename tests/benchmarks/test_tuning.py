"""The search for a peer's rate."""

import math

import pytest

from benchmarks.tuning import TuningFailed, tune
from tests.benchmarks.toys import SEEDS, valley


@pytest.mark.parametrize("best", [1e-7, 3.16e-3, 100.0])
def test_the_grid_extends_past_the_winner(best):
    tried = set()

    def loss(rate, seed):
        tried.add(rate)
        return valley(rate, best) if rate < 20 * best else math.inf

    assert tune(loss, 1e-2, SEEDS, on_all_seeds=False) == best
    assert min(tried) < best < max(tried)


@pytest.mark.parametrize(("on_all_seeds", "expected"), [(False, 1e-2), (True, 1e-4)])
def test_other_seeds_can_overrule_the_first(on_all_seeds, expected):
    def loss(rate, seed):
        return valley(rate, 1e-5 if seed else 1e-2)

    assert tune(loss, 1e-2, SEEDS, on_all_seeds=on_all_seeds) == expected


def test_a_winner_that_diverges_on_another_seed_is_passed_over():
    def loss(rate, seed):
        return math.inf if seed == 2 and rate > 2e-4 else valley(rate, 1e-2)

    assert tune(loss, 1e-2, SEEDS, on_all_seeds=False) == 1e-4


def test_the_search_ends_when_everything_diverges():
    with pytest.raises(TuningFailed):
        tune(lambda rate, seed: math.inf, 1e-2, SEEDS, on_all_seeds=True)
