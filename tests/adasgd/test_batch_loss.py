"""A batch's loss can be had again at any weights, whatever its layers do."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaSGD
from keras_adasgd.adasgd.batch_loss import BatchLoss
from tests.contract.tools import compiled, fit, network, regression
from tests.support import BACKEND, tensorflow_only, to_numpy


def in_mode(function, eagerly):
    import tensorflow as tf

    return function() if eagerly else tf.function(function, autograph=False)()


@tensorflow_only
@pytest.mark.parametrize("eagerly", [True, False])
def test_a_weight_that_is_read_inside_a_function_and_directly(eagerly):
    import tensorflow as tf

    w = keras.Variable([1.0])
    inside = tf.function(lambda: tf.reduce_sum(w * 10.0))
    inside()

    def at_two():
        return BatchLoss(lambda: (inside() + ops.sum(w * w), ()), [w]).at([tf.constant([2.0])])

    assert in_mode(at_two, eagerly) == 24
    assert to_numpy(w) == 1


@tensorflow_only
@pytest.mark.parametrize("eagerly", [True, False])
def test_dropout_inside_a_function_that_was_traced_earlier_draws_the_same_mask(eagerly):
    import tensorflow as tf

    w, dropout = keras.Variable(np.arange(64, dtype="float32")), layers.Dropout(0.5, seed=1)
    dropped = tf.function(lambda x: dropout(x, training=True))
    dropped(tf.ones(64))

    def both():
        batch = BatchLoss(lambda: (ops.sum(dropped(w * 1.0)), ()), [w], state=dropout.variables)
        again = batch.at(batch.weights)
        batch.commit_effects()
        return batch.loss, again

    first, again = in_mode(both, eagerly)
    assert first == again
    assert to_numpy(dropout.seed_generator.state)[1] == 2


def test_a_running_maximum_may_start_at_minus_infinity(optimizer_class):
    class Highest(layers.Layer):
        def build(self, shape):
            start = keras.initializers.Constant(-np.inf)
            self.highest = self.add_weight(shape=(), initializer=start, trainable=False)

        def call(self, x):
            self.highest.assign(ops.maximum(self.highest, ops.max(x)))
            return x

    model = compiled(network(Highest()), optimizer_class())
    fit(model, *regression())
    assert model.optimizer.estimates.skipped_steps == 0
    assert 0 < to_numpy(model.layers[1].highest) <= 1


class Block(layers.Layer):
    """Its dropout runs twice more in the backward pass, for the block and for itself."""

    def __init__(self):
        super().__init__()
        self.dropout, self.dense = layers.Dropout(0.3, seed=1), layers.Dense(8)

    def build(self, shape):
        self.dense.build(shape)

    def call(self, x, training=False):
        return self.dense(self.dropout(x, training=training))


@pytest.mark.parametrize(
    "noisy",
    [
        lambda: layers.Dropout(0.3, seed=1),
        lambda: layers.Dropout(0.3),
        lambda: layers.GaussianNoise(0.5, seed=1),
        lambda: layers.BatchNormalization(momentum=0.5),
        Block,
    ],
    ids=["seeded dropout", "dropout", "noise", "statistics", "nested"],
)
@pytest.mark.skipif(BACKEND != "torch", reason="it repeats a layer's Python in the backward pass")
def test_rematerializing_changes_neither_the_trial_nor_the_state(noisy):
    def trained(mode):
        keras.utils.set_random_seed(0)
        with keras.RematScope(mode):
            layer = noisy()
        model = compiled(network(layer), AdaSGD())
        fit(model, *regression(), epochs=2)
        return [to_numpy(variable) for variable in model.variables]

    for own, expected in zip(trained("full"), trained(None), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-6)
