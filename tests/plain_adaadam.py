"""The pure `update` in a stock Keras optimizer, at a fixed step size.

It has none of the package's checks or hooks. `tests/core/` checks `update` against NumPy.
"""

import keras
from keras import ops

from keras_adasgd import AdaAdam, AdaSOAP, backend
from keras_adasgd.core.update import update


def dense(gradient, variable):
    if hasattr(gradient, "dense_shape"):  # An embedding's, on TensorFlow.
        return ops.scatter(gradient.indices[:, None], gradient.values, variable.shape)
    return gradient


class PlainAdaAdam(keras.optimizers.Optimizer):
    kind = AdaAdam

    def __init__(self, rate, **options):
        super().__init__(rate, **options)
        holder = self.kind(min_learning_rate=rate, max_learning_rate=rate, total_steps=1000)
        self.holder = lambda: holder  # It only holds the state, and `fit` must not find it.

    def build(self, variables):
        super().build(variables)
        self.holder().build(variables)

    @property
    def variables(self):
        return [*super().variables, *self.holder().variables]

    def _backend_update_step(self, grads, trainable_variables, learning_rate):
        stored, config = self.holder().stored, self.holder()._config()
        slots = map(self._get_variable_index, trainable_variables)
        gradients = dict(zip(slots, map(dense, grads, trainable_variables), strict=True))
        weights = list(map(backend.snapshot, stored.weights))
        with backend.without_gradients():
            rate = backend.constant(config.default_rate, "float32")
            state, _ = update(gradients, weights, stored.read(), rate, config)
        stored.write(state)
        for variable, value in zip(stored.weights, weights, strict=True):
            variable.assign(value)


class PlainAdaSOAP(PlainAdaAdam):
    kind = AdaSOAP
