"""Embeddings."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_adasgd import AdaSGD
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    learned,
    pinned,
    stock,
)
from tests.support import tensorflow_only

IDS = np.random.default_rng(0).integers(0, 5, (64, 3)).astype("int32")  # Rows 5 and 6 never come.
Y = IDS.mean(axis=1, keepdims=True).astype("float32")


class DenseEmbedding(layers.Layer):
    def build(self, shape):
        self.table = self.add_weight((7, 2), name="embeddings")

    def call(self, one_hot):
        return one_hot @ self.table


def assert_same_run_as_dense(make_optimizer, **mode):
    head = [lambda: layers.Flatten(), lambda: layers.Dense(1)]
    sparse = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(7, 2)])
    dense = keras.Sequential([keras.Input((3, 7)), DenseEmbedding()])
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
@pytest.mark.parametrize("xla", [False, True], ids=["graph", "XLA"])
def test_rows_are_as_they_were_after_a_rejected_step_and_a_bad_batch(xla):
    import tensorflow as tf

    table, optimizer = (
        keras.Variable(np.linspace(1, 2, 14, dtype="float32").reshape(7, 2)),
        AdaSGD(),
    )
    optimizer.build([table])

    @tf.function(jit_compile=xla, autograph=False)
    def step(scale):
        optimizer.minimize(lambda: scale * tf.nn.l2_loss(tf.gather(table, [3, 1, 3])), [table])

    step(tf.constant(1.0))
    before = table.numpy()
    step(tf.constant(20.0))
    step(tf.constant(np.nan))
    assert (optimizer.estimates.rejected_steps, optimizer.estimates.skipped_steps) == (1, 1)
    assert_identical([table.numpy()], [before])


@tensorflow_only
def test_an_id_outside_the_table_changes_no_row_as_under_stock_sgd():
    def after_a_step(optimizer):
        keras.utils.set_random_seed(0)
        model = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(7, 2)])
        ids, targets = np.array([[9, 6, 6]], "int32"), np.ones((1, 3, 2), "float32")
        compiled(model, optimizer, jit_compile=True).train_on_batch(ids, targets)
        return model.get_weights()

    assert_close(after_a_step(pinned(AdaSGD)), after_a_step(stock(AdaSGD)))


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
    assert table_sized <= {"ReadVariableOp", "Identity", "StatelessWhile", "TensorScatterUpdate"}
