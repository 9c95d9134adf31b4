"""Embeddings."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_adasgd import AdaSGD
from tests.contract.tools import assert_close, compiled, fit, learned
from tests.support import tensorflow_only

IDS = np.random.default_rng(0).integers(0, 5, (64, 3)).astype("int32")  # Rows 5 and 6 never come.
Y = IDS.mean(axis=1, keepdims=True).astype("float32")


def assert_same_run_as_dense(make_optimizer, **mode):
    head = [lambda: layers.Flatten(), lambda: layers.Dense(1)]
    sparse = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(7, 2)])
    dense = keras.Sequential([keras.Input((3, 7)), layers.Dense(2, use_bias=False)])
    for model in (sparse, dense):
        for make in head:
            model.add(make())
    dense.set_weights(sparse.get_weights())
    fit(compiled(sparse, make_optimizer(), **mode), IDS, Y, epochs=3)
    fit(compiled(dense, make_optimizer()), np.eye(7, dtype="float32")[IDS], Y, epochs=3)
    assert_close(sparse.get_weights(), dense.get_weights(), 2e-3)
    np.testing.assert_allclose(learned(sparse.optimizer), learned(dense.optimizer), rtol=2e-3)


@tensorflow_only  # Elsewhere an embedding's gradient is dense anyway.
@pytest.mark.parametrize(
    ("options", "mode"),
    [({}, {}), ({"clipvalue": 0.05}, {"jit_compile": True}), ({"weight_decay": 0.1}, {})],
    ids=["plain", "clipped under XLA", "decayed"],
)
def test_repeated_ids_give_the_run_of_the_dense_equivalent(optimizer_class, options, mode):
    assert_same_run_as_dense(lambda: optimizer_class(**options), **mode)


@tensorflow_only
def test_also_with_the_rms_preconditioner():
    assert_same_run_as_dense(lambda: AdaSGD(preconditioner="rms"))


@tensorflow_only
def test_the_tables_gradient_is_never_made_dense():
    import tensorflow as tf

    model = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(1001, 2)])
    compiled(model, AdaSGD(global_clipnorm=1.0))
    step = tf.function(model.train_step, autograph=False)
    graph = step.get_concrete_function((IDS, np.zeros((64, 3, 2), "float32"))).graph
    table_sized = {
        op.type
        for op in graph.get_operations()
        if any(out.shape.rank == 2 and out.shape[0] == 1001 for out in op.outputs)
    }
    assert "ReadVariableOp" in table_sized
    assert table_sized <= {"ReadVariableOp", "Identity", "StatelessWhile", "TensorScatterAdd"}
