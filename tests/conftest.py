import keras
import pytest

from tests.support import BACKEND, OPTIMIZERS


@pytest.fixture(autouse=True)
def _same_start():
    keras.utils.set_random_seed(0)


@pytest.fixture(params=OPTIMIZERS, ids=lambda kind: kind.__name__)
def optimizer_class(request):
    """Runs the test for each of our optimizers."""
    return request.param


@pytest.fixture
def float64():
    """Lets float64 through. JAX rounds it to float32 unless told otherwise."""
    if BACKEND != "jax":
        yield
        return
    import jax

    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def pytest_configure():
    if BACKEND == "jax":
        import jax

        # The tests compile hundreds of tiny steps, and run each a few times.
        jax.config.update("jax_disable_most_optimizations", True)
