"""The share of the tests that each backend runs without `--full`.

Most of a test's time goes into compiling a step, once for each optimizer and backend. In the
sample a case meets each optimizer on one backend. PyTorch compiles nothing, so in the largest
folders it also stands in for either TensorFlow or JAX, as the case's name decides.
"""

import zlib

from keras_adasgd import AdaSOAP
from tests.support import BACKEND, OPTIMIZERS

BACKENDS = ["tensorflow", "jax", "torch"]
LARGEST_FOLDERS = "tests/contract/", "tests/fit/", "tests/monitor/", "tests/test_fixtures.py"


def optimizer_for(case, backend):
    turn = zlib.crc32(case.encode()) + BACKENDS.index(backend)
    return OPTIMIZERS[turn % len(OPTIMIZERS)]


def turns_taken(item, case):
    """The backends whose turn this one takes. A test that some backend skips has no stand-in."""
    if item.get_closest_marker("long_run"):
        return [BACKEND] if BACKEND == "jax" else []
    if item.get_closest_marker("host_logic"):
        return BACKENDS if BACKEND == "torch" else []
    if not case.startswith(LARGEST_FOLDERS) or item.get_closest_marker("skipif"):
        return [BACKEND]
    resting = BACKENDS[zlib.crc32(case.encode()) % 2]
    if BACKEND == "torch":
        return [BACKEND, resting]
    return [] if resting == BACKEND else [BACKEND]


def is_sampled(item):
    if item.get_closest_marker("every_optimizer"):
        return True
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    optimizer = parameters.get("optimizer_class")
    if (
        parameters.get("kind") is AdaSOAP
        and item.nodeid.startswith(LARGEST_FOLDERS)
        and not item.get_closest_marker("skipif")
    ):
        # It shares all but its direction with AdaAdam, and takes far longer to compile.
        return BACKEND == "torch" and not item.get_closest_marker("long_run")
    case = item.nodeid.replace(optimizer.__name__, "") if optimizer else item.nodeid
    return any(optimizer in (None, optimizer_for(case, b)) for b in turns_taken(item, case))
