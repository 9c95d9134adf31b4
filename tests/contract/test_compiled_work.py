"""How many passes through the network XLA leaves in a step, read from its optimized program."""

import re

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from keras_adasgd.core import soap
from tests.contract.tools import compiled, network, regression
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND == "torch", reason="needs XLA")


def optimized_step(optimizer):
    model, batch = compiled(network(), optimizer), regression(16)
    model.optimizer.build(model.trainable_variables)
    if BACKEND == "tensorflow":
        import tensorflow as tf

        step = tf.function(model.train_step, jit_compile=True, autograph=False)
        return step.experimental_get_compiler_ir(batch)(stage="optimized_hlo")

    import jax

    model.test_on_batch(*batch)  # Builds the metrics.
    kinds = model.trainable_variables, [], optimizer.variables, model.metrics_variables
    state = tuple([variable.value for variable in kind] for kind in kinds)
    return jax.jit(model.train_step).lower(state, batch).compile().as_text()


def products_on_every_step(optimizer):
    """The number of matrix products outside all loops and branches."""
    program = optimized_step(optimizer)
    bodies = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def count(name):
        called = re.findall(r"(?:calls|to_apply)=(%[^\s,]+)", bodies[name])
        return bodies[name].count(" dot(") + sum(map(count, called))

    return count("ENTRY")


def test_adasgd_adds_one_forward_pass_to_every_step():
    stock = products_on_every_step(keras.optimizers.SGD())
    assert products_on_every_step(AdaSGD()) == stock + 2


def test_adaadam_adds_at_most_three_products_with_a_vector_for_each_kernel():
    stock = products_on_every_step(keras.optimizers.SGD())
    assert products_on_every_step(AdaAdam()) <= stock + 3 * 2


@pytest.mark.parametrize("options", [{}, {"clipnorm": 1.0, "average_weights": True}])
def test_adaadams_step_has_no_loop_and_no_branch(options):
    control_flow = re.compile(r" (while|conditional)\(")
    assert not control_flow.search(optimized_step(AdaAdam(**options)))
    assert control_flow.search(optimized_step(AdaSGD()))


def test_adasoap_adds_three_products_for_each_side_and_refreshes_in_one_branch():
    sides = 3  # A 4 × 8 kernel and an 8 × 1 one.
    stock = products_on_every_step(keras.optimizers.SGD())
    assert products_on_every_step(AdaSOAP(damping=False)) <= stock + 3 * sides
    program = optimized_step(AdaSOAP())
    (entry,) = re.findall(r"^ENTRY .*?^\}", program, re.M | re.S)
    assert len(re.findall(r" (?:while|conditional)\(", entry)) == 1


@pytest.mark.skipif(BACKEND != "jax", reason="reads JAX's plan of the memory")
def test_adasoaps_temporary_memory_does_not_grow_with_the_kernels(monkeypatch):
    import jax

    def extra_kernels(count):
        weights, needs = [keras.Variable(np.ones((160, 160), "float32")) for _ in range(count)], []
        for optimizer in (AdaAdam(), AdaSOAP()):
            optimizer.build(weights)
            state, values = ([v.value for v in group] for group in (optimizer.variables, weights))
            # JAX gives each result the first donated buffer of its shape, so the order matters.
            step = jax.jit(
                lambda w, s, g, o=optimizer: o.stateless_apply(s, g, w), donate_argnums=(0, 1)
            )
            needs.append(step.lower(values, state, values).compile().memory_analysis())
        return (needs[1].temp_size_in_bytes - needs[0].temp_size_in_bytes) / values[0].nbytes

    monkeypatch.setattr(soap, "GROUP", 2 * 160**2)
    assert extra_kernels(12) < extra_kernels(3) + 3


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
