import gc
import os
import sys

import keras
import pytest

from tests.sampling import is_sampled
from tests.support import BACKEND, OPTIMIZERS

WORKER_ENVIRONMENT = {
    # Each worker has one core.
    "OMP_NUM_THREADS": "1",
    "TF_NUM_INTRAOP_THREADS": "1",
    # It keeps freed memory, because asking the system for it again is slow in some sandboxes.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": "1000000000",
    "MALLOC_TRIM_THRESHOLD_": "2000000000",
}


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


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """On a CPU, a read costs PyTorch nothing, and the step computes its scalars in NumPy."""
    for name in ("keras_adasgd.backend", "keras_adasgd.backend.torch") * (BACKEND == "torch"):
        monkeypatch.setattr(sys.modules[name], "makes_host_wait", lambda tensor: True)


def pytest_addoption(parser):
    parser.addoption(
        "--full",
        action="store_true",
        help="run every test with every optimizer, and not only this backend's share of them",
    )


def runs_all(config):
    """A test that is asked for by name must run, whichever backend's share it is in."""
    return config.getoption("--full") or any("::" in argument for argument in config.args)


def pytest_terminal_summary(terminalreporter, config):
    if not runs_all(config):
        terminalreporter.write_line(f"This was {BACKEND}'s share of the tests. --full runs all.")


def pytest_collection_modifyitems(config, items):
    if not runs_all(config):
        config.hook.pytest_deselected(items=[item for item in items if not is_sampled(item)])
        items[:] = filter(is_sampled, items)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Sets the environment that the worker processes inherit."""
    for name, value in WORKER_ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def pytest_configure():
    """Several devices must be asked for before anything is computed."""
    if BACKEND == "tensorflow":
        import tensorflow as tf

        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * 2
        )
    if BACKEND == "jax":
        import jax

        jax.config.update("jax_num_cpu_devices", 4)
        # The tests compile hundreds of tiny steps, and run each a few times.
        jax.config.update("jax_disable_most_optimizations", True)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # A test's subprocess must round alike.


def pytest_collection_finish():
    gc.freeze()  # Or every collection walks the frameworks' million objects again.
    gc.set_threshold(100_000)  # Tracing makes many objects and little garbage.
