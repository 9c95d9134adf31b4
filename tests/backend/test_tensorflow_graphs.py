"""What the step relies on in `tf.function`, beyond its documentation."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, backend
from keras_adasgd.core import update
from tests.contract.tools import compiled, fit, network, regression
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "tensorflow", reason="TensorFlow's graphs")


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize("steps_per_execution", [1, 2])
def test_the_step_is_traced_once_and_no_batch_is_lost(
    monkeypatch, jit_compile, steps_per_execution
):
    traces, step = [], update.update
    monkeypatch.setattr(update, "update", lambda *args: traces.append(1) or step(*args))
    options = {"jit_compile": jit_compile, "steps_per_execution": steps_per_execution}
    model = compiled(network(), AdaAdam(), metrics=["mae"], **options)
    fit(model)
    assert len(traces) == 1
    assert model.optimizer.estimates.steps == 4


def test_a_layer_that_starts_from_the_data_loses_no_batch():
    """TensorFlow then runs its first trace after all."""
    import tensorflow as tf

    class Centred(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense, self.centre = keras.layers.Dense(1), None

        def build(self, shape):
            self.dense.build(shape)

        def call(self, x):
            if self.centre is None:
                self.centre = tf.Variable(tf.reduce_mean(x), trainable=False)
            return self.dense(x - self.centre)

    model = compiled(Centred(), AdaAdam(), jit_compile=False)
    model.train_on_batch(*regression(16))
    assert model.optimizer.estimates.steps == 1


def optimized_operations(optimizer):
    import tensorflow as tf
    from tensorflow.python.eager import context

    model = compiled(network(), optimizer)
    with context.collect_graphs(optimized=True) as graphs:
        tf.function(model.train_step)(regression(16))
    return {node.op.removeprefix("_Mkl") for graph in graphs for node in graph.node}


@pytest.mark.parametrize("kind", [AdaSGD, AdaAdam, AdaSOAP])
def test_no_maximum_is_mistaken_for_a_leaky_relu(kind):
    """With oneDNN, max(c × a, b) becomes one if a and b are outputs of the same operation."""
    kinds = optimized_operations(kind())
    assert "Maximum" in kinds
    assert "LeakyRelu" not in kinds


def test_only_an_eager_step_calls_traced_functions(monkeypatch):
    import tensorflow as tf

    weight, optimizer = keras.Variable(3.0), AdaAdam()
    optimizer.build([weight])
    called, function = [], type(tf.function(lambda: None))
    call = function.__call__
    monkeypatch.setattr(
        function, "__call__", lambda f, *a, **k: called.append(f) or call(f, *a, **k)
    )

    def step():
        optimizer.apply([tf.constant(1.0)], [weight])

    step()
    eager = set(called)
    called.clear()
    tf.function(step).get_concrete_function()
    assert eager
    assert not called


def magnitude(x):
    if x > 0:  # Only AutoGraph lets a tensor decide this.
        return x
    return -x


@pytest.mark.parametrize("way", ["train_step", "apply", "minimize"])
def test_autograph_converts_the_users_code_and_leaves_the_step_alone(caplog, way):
    import tensorflow as tf

    weight, optimizer = keras.Variable(3.0), AdaAdam()
    model, batch = compiled(network(), optimizer), regression(16)

    def step():
        if way == "train_step":
            model.train_step(batch)
        elif way == "apply":
            optimizer.apply([tf.constant(1.0)], [weight])
        else:
            optimizer.minimize(lambda: magnitude(1 * weight), [weight])

    tf.function(step)()
    assert optimizer.estimates.steps == 1
    assert "AutoGraph could not transform" not in caplog.text


@pytest.mark.parametrize(("capability", "products"), [((7, 5), 1), ((8, 6), 3)])
def test_a_product_keeps_its_precision_under_tf32_without_float64(
    monkeypatch, capability, products
):
    import tensorflow as tf

    matrix, dtypes, einsum = np.random.rand(64, 64).astype("float32"), [], tf.einsum

    def as_on_that_gpu(equation, *operands):
        dtypes.append(operands[0].dtype.name)
        mask = -(2**13) if capability >= (8, 0) else -1
        return einsum(equation, *((t.numpy().view("int32") & mask).view("f4") for t in operands))

    monkeypatch.setattr(tf, "einsum", as_on_that_gpu)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["a GPU"])
    details = {"compute_capability": capability}
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda gpu: details)
    product = backend.product("ij,jk->ik", *[tf.constant(matrix)] * 2)
    np.testing.assert_allclose(product, matrix.astype("float64") @ matrix, rtol=2e-6)
    assert dtypes == ["float32"] * products


def test_a_step_unstacks_no_integers_which_a_gpu_would_copy_to_the_host():
    import tensorflow as tf

    model = compiled(network(), AdaAdam(average_weights=True))
    graph = tf.function(model.train_step).get_concrete_function(regression(16)).graph
    unstacked = {op.inputs[0].dtype for op in graph.get_operations() if op.type == "Unpack"}
    assert unstacked == {tf.float32, tf.bool}
