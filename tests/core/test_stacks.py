"""Small tensors are stacked, which must change nothing but the cost."""

import re

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam
from keras_adasgd.core import sizes
from tests.contract.tools import assert_close, values
from tests.support import BACKEND

SHAPES = [(9, 4), (4,), (2, 3, 8), (9, 4), (), (5, 5), (2, 3, 8), (4,), (), (9, 4)]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("left_out", [(), (0, 7), (2, 6)], ids=["none", "one of a stack", "all"])
def test_stacks_take_the_steps_of_single_tensors(monkeypatch, left_out):
    def trained():
        normal = np.random.default_rng(0).normal
        weights = [keras.Variable(np.array(normal(size=s)), dtype="float64") for s in SHAPES]
        optimizer = AdaAdam(total_steps=60)
        optimizer.build(weights)
        for step in range(4):
            moved = [w for slot, w in enumerate(weights) if step % 2 == 0 or slot not in left_out]
            optimizer.apply([np.array(1 + normal(size=w.shape)) for w in moved], moved)
        return values(weights + optimizer.variables)

    in_stacks = trained()
    monkeypatch.setattr(sizes, "SMALL", 0)
    assert_close(in_stacks, trained(), 1e-9)


@pytest.mark.skipif(BACKEND != "jax", reason="reads JAX's program")
def test_more_layers_of_one_shape_give_xla_hardly_more_different_kernels_to_compile():
    import jax

    def different_kernels(layers):
        weights = [keras.Variable(np.ones(s, "float32")) for s in [(8, 8), (8,)] * layers]
        optimizer = AdaAdam()
        optimizer.build(weights)
        state, start = ([v.value for v in group] for group in (optimizer.variables, weights))
        program = jax.jit(optimizer.stateless_apply).lower(state, start, start).compile().as_text()
        bodies = re.findall(r"^%fused[^\n]*\{\n(.*?)^\}", program, re.M | re.S)
        return len({re.sub(r"%[\w.-]+|, metadata=.*", "", body) for body in bodies})

    assert 50 < different_kernels(24) < different_kernels(4) + 20
