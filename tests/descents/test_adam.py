"""The kernels that take Adam's step in place, against the plain formulas."""

import keras
import numpy as np
import pytest

from keras_adasgd import backend
from keras_adasgd.descents.adam import Adam
from keras_adasgd.descents.base import Gradient
from keras_adasgd.step.record import Store
from tests.support import BACKEND, to_numpy

pytestmark = pytest.mark.skipif(BACKEND == "jax", reason="XLA fuses the plain formulas")


def path(history, *, in_place):
    """The directions, and the weight and its slots at the end, for (scale, age, usable) a step."""
    optimizer, descent, w = keras.optimizers.SGD(), Adam(0.8), keras.Variable(np.ones(50, "f"))
    descent.build(Store(optimizer, [w]))
    generator, seen = np.random.default_rng(0), []
    for scale, age, usable in history:
        part = backend.constant(scale * generator.normal(size=50), "float32")
        share, typical, rate = (
            backend.constant(x, "float32") for x in ((age + 1) ** -0.5, 50 * scale**2, 0.01)
        )
        flags = backend.constant(usable, "bool"), share, backend.constant(age, "int32")
        heading = descent.admit(Gradient([part], [0], *flags, typical, [w] if in_place else []))
        if usable:
            seen.append(to_numpy(heading.direction(0)))
        assert bool(heading.move_in_place(rate)) == in_place
        if usable and not in_place:
            w.assign_add(heading.changes(rate)(0))
    return [*seen, *map(to_numpy, [w, *optimizer.variables[2:]])]


@pytest.mark.parametrize(
    "history",
    [
        [(1.0, age, True) for age in range(20)],
        [(1.0, 0, True), (np.nan, 1, False), (1.0, 1, True)],
        [(1e10, 0, True), (1e10, 1, True), (1e-3, 0, True), (1e-3, 1, True)],
    ],
    ids=["steady", "an unusable batch", "a restart at a far smaller scale"],
)
def test_the_kernel_takes_the_same_steps(history):
    for fused, plain in zip(*(path(history, in_place=x) for x in (True, False)), strict=True):
        assert np.isfinite(plain).all()
        np.testing.assert_allclose(fused, plain, rtol=1e-4, atol=1e-6 * abs(plain).max())
