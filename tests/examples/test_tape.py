"""The scripts that step from gradients alone run, and learn."""

import pytest

from tests.support import tensorflow_only

pytestmark = tensorflow_only


@pytest.mark.parametrize(
    ("script", "epochs", "low", "high"),
    [
        ("vae", 5, 0, 28),  # Untrained: 45.
        ("gan", 60, 0, 1.0),  # Untrained: 3.
        ("diffusion", 5, 0, 0.5),  # Untrained: 1.
        ("policy_gradient", 80, 50, 200),  # Untrained: 24.
    ],
)
def test_a_short_run_learns(script, epochs, low, high):
    module = pytest.importorskip(f"examples.tape.{script}")
    assert low < module.main(["--epochs", str(epochs)]) <= high
