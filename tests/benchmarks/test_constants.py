"""The sweep varies the package's own rule."""

import pytest

from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "jax", reason="whole runs are traced by JAX")


def test_a_variation_reaches_the_rule():
    from benchmarks.constants import cli, settings

    _, rule, same, slow = cli.losses("two_scalars", [{}, {"rate": 0.12}, {"rate": 1e-6}], seed=0)
    assert rule == same < slow / 10
    assert len(settings.DEFAULTS) <= 15
    assert all(s.keys() <= settings.DEFAULTS.keys() for s in settings.ABLATIONS.values())
