"""The sweep varies the package's own rule."""

import pytest

from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "jax", reason="whole runs are traced by JAX")


def test_a_variation_reaches_the_rule_and_leaves_the_package_as_it_was():
    from benchmarks.constants import cli, settings
    from keras_adasgd.adaadam import step_size

    _, rule, same, slow = cli.losses("two_scalars", [{}, {"depth": 1}, {"RATE": 1e-6}], seed=0)
    assert rule == same < slow / 10
    assert settings.DEFAULTS["RATE"] == step_size.RATE
    assert len(settings.CONSTANTS) <= 15
    assert all(s.keys() <= settings.DEFAULTS.keys() for s in settings.ABLATIONS.values())
