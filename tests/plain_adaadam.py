"""The pure `update` in a stock Keras optimizer, at a fixed step size.

It has none of the package's kernels, checks or hooks. `tests/core/` checks `update` against NumPy.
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
        stored, config = self.holder()._state, self.holder()._config()
        slots = map(self._get_variable_index, trainable_variables)
        gradients = dict(zip(slots, map(dense, grads, trainable_variables), strict=True))
        weights = list(map(backend.read, stored.weights))
        old = [stored.read_moments(slot) for slot in range(len(weights))]
        with backend.without_gradients():
            rate = backend.constant(config.default_rate, "float32")
            before = stored.read()
            weights, new, state = update(gradients, weights, old, before, rate, config)
        stored.write(state, before)
        for slot, variable in enumerate(stored.weights):
            stored.write_moments(slot, new[slot], old[slot])
            variable.assign(weights[slot])


class PlainAdaSOAP(PlainAdaAdam):
    kind = AdaSOAP
