"""`--sample`: the share of the tests that CI has time for.

Most of a test's time goes into compiling a step, once for each optimizer and backend. In the
sample a case meets each optimizer on one backend, and each backend with one optimizer.
"""

import zlib

from tests.support import BACKEND, OPTIMIZERS

BACKENDS = ["tensorflow", "jax", "torch"]


def optimizer_for(case, backend):
    turn = zlib.crc32(case.encode()) + BACKENDS.index(backend)
    return OPTIMIZERS[turn % len(OPTIMIZERS)]


def is_sampled(item):
    if item.get_closest_marker("long_run") and BACKEND != "jax":
        return False
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if "optimizer_class" not in parameters or item.get_closest_marker("every_optimizer"):
        return True
    optimizer = parameters["optimizer_class"]
    return optimizer is optimizer_for(item.nodeid.replace(optimizer.__name__, ""), BACKEND)
