"""The sweep varies the package's own rule."""

import pytest

from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "jax", reason="whole runs are traced by JAX")


@pytest.mark.parametrize("job", ["two_scalars", "wgan_ring"])
def test_a_variation_reaches_the_rule(job):
    from benchmarks.constants import cli, settings

    _, rule, same, slow = cli.losses(job, [{}, {"rate": 0.12}, {"rate": 1e-6}], seed=0)
    assert rule == same < slow / 5
    assert all(s.keys() <= settings.DEFAULTS.keys() for s in settings.ABLATIONS.values())
