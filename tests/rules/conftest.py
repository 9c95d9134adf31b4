import pytest

from keras_adasgd import backend


@pytest.fixture(autouse=True, scope="module")
def _as_within_a_step():
    """The rules compute both sides of a choice, and NumPy would warn of a NaN in the other."""
    with backend.without_gradients():
        yield
