"""What the tests share."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP

OPTIMIZERS = [AdaSGD, AdaAdam, AdaSOAP]
BACKEND = keras.backend.backend()

tensorflow_only = pytest.mark.skipif(BACKEND != "tensorflow", reason="needs TensorFlow")


def to_numpy(value):
    """A copy in the value's own dtype."""
    if isinstance(value, keras.Variable):
        value = value.value
    return np.asarray(value.detach() if hasattr(value, "detach") else value).copy()


def variable(values):
    return keras.Variable(np.asarray(values, "float32"))


def compiled_step(optimizer, variables, loss_of):
    """A fast function that takes a batch's arrays, steps on `loss_of(*batch)` and returns it."""
    optimizer.build(variables)

    def step(*batch):
        return optimizer.minimize(lambda: loss_of(*batch), variables)

    if BACKEND == "tensorflow":
        import tensorflow as tf

        return tf.function(step, autograph=False)
    if BACKEND == "torch":
        import torch

        return lambda *batch: step(*map(torch.as_tensor, batch))

    import jax

    state = [*variables, *optimizer.variables]

    @jax.jit
    def pure_step(values, batch):
        with keras.StatelessScope(list(zip(state, values, strict=True))) as scope:
            loss = step(*batch)
        return loss, [scope.get_current_value(variable) for variable in state]

    def jax_step(*batch):
        loss, values = pure_step([variable.value for variable in state], batch)
        for variable, value in zip(state, values, strict=True):
            variable.assign(value)
        return loss

    return jax_step
