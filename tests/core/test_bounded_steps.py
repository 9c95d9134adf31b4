"""No step grows without a bound, however long a run without an end goes on."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from sklearn.datasets import load_digits

from keras_adasgd import AdaAdam, AdaSOAP
from tests.support import BACKEND

pytestmark = [
    pytest.mark.long_run,
    pytest.mark.skipif(BACKEND != "jax", reason="the whole run is one scan"),
]


def scanned(optimizer, weights, loss, batches):
    """Return the loss of each step, which is a function of the weights' values and the batch."""
    import jax

    def step(carry, batch):
        value, gradients = jax.value_and_grad(loss)(carry[0], batch)
        return optimizer.stateless_apply(carry[1], gradients, carry[0]), value

    optimizer.build(weights)
    start = tuple([v.value for v in group] for group in (weights, optimizer.variables))
    return np.asarray(jax.lax.scan(step, start, batches)[1])


def under_one_sign(optimizer, steps):
    """The mean of the weights before each step."""
    weights = [keras.Variable(np.random.rand(8, 8), dtype="float32")]
    return -scanned(optimizer, weights, lambda values, _: -values[0].mean(), np.zeros(steps))


def peak_after_the_fit(optimizer, epochs):
    """The highest training loss of an epoch after the hundredth."""
    x, y = (ops.convert_to_tensor(part[:1024]) for part in load_digits(return_X_y=True))
    hidden = layers.Dense(32, "relu"), layers.Dense(32, "relu")
    model = keras.Sequential([keras.Input((64,)), *hidden, layers.Dense(10)])

    def loss(values, rows):
        logits, _ = model.stateless_call(values, [], x[rows] / 16)
        return ops.sparse_categorical_crossentropy(y[rows], logits, from_logits=True).mean()

    rows = np.random.rand(epochs, 1024).argsort().reshape(-1, 32)
    losses = scanned(optimizer, model.trainable_variables, loss, rows)
    return losses.reshape(epochs, 32).mean(1)[100:].max()


@pytest.mark.parametrize("steps_known", [False, True])
def test_under_a_gradient_of_one_sign_a_weight_grows_at_most_quadratically(steps_known):
    means = under_one_sign(AdaAdam(total_steps=10**6 if steps_known else None), 20_000)
    assert 10 < means[-1] / means[2000] < 110


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_a_loss_of_zero_stays_there(kind):
    """Adam's peak is above 0.02. With an ε that follows the gradient down, ours is above 1."""
    assert peak_after_the_fit(kind(), 600) < 0.02
