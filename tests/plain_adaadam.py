"""AdaAdam's and AdaSOAP's steps at a given step size, as ordinary Keras optimizers.

They go through Keras's own `apply`, so clipping, decay, averages and constraints are Keras's.
"""

import math

import keras
from keras import ops

from keras_adasgd.descents.base import Gradient
from keras_adasgd.descents.soap import Soap
from keras_adasgd.step.record import Store


def dense(gradient, variable):
    if hasattr(gradient, "dense_shape"):  # An embedding's, on TensorFlow.
        return ops.scatter(gradient.indices[:, None], gradient.values, variable.shape)
    return gradient


class PlainAdaAdam(keras.optimizers.Optimizer):
    def build(self, variables):
        super().build(variables)
        self.means = [self.add_variable_from_reference(v, "mean") for v in variables]
        self.squares = [self.add_variable_from_reference(v, "square") for v in variables]
        self.mean_norm = self.add_variable((), name="mean_squared_norm")

    def _backend_update_step(self, grads, trainable_variables, learning_rate):
        """Sees all the clipped gradients at once, which ε needs."""
        grads = list(map(dense, grads, trainable_variables))
        second = ops.maximum(ops.cast(self.iterations + 1, "float32") ** -0.8, 0.001)
        norm = sum(ops.sum(gradient * gradient) for gradient in grads)
        self.mean_norm.assign((1 - second) * self.mean_norm + second * norm)
        self.size = sum(math.prod(variable.shape) for variable in trainable_variables)
        super()._backend_update_step(grads, trainable_variables, learning_rate)

    def update_step(self, gradient, variable, learning_rate):
        index = self._get_variable_index(variable)
        count = ops.cast(self.iterations + 1, variable.dtype)
        first, second = ops.maximum(count**-0.5, 0.05), ops.maximum(count**-0.8, 0.001)
        mean = (1 - first) * self.means[index] + first * gradient
        square = (1 - second) * self.squares[index] + second * gradient * gradient
        self.assign(self.means[index], mean)
        self.assign(self.squares[index], square)
        epsilon = 1e-6 * ops.sqrt(self.mean_norm / self.size)
        direction = (0.975 * mean + 0.025 * gradient) / (ops.sqrt(square) + epsilon)
        self.assign_sub(variable, ops.cast(learning_rate, variable.dtype) * direction)


class PlainAdaSOAP(keras.optimizers.Optimizer):
    """The package's own descent, which `tests/descents/test_soap.py` checks against NumPy."""

    def build(self, variables):
        super().build(variables)
        self.descent = Soap(0.8, 0.05, 256, 20)
        self.descent.build(Store(self, variables))
        self.mean_norm = self.add_variable((), name="mean_squared_norm")

    def _backend_update_step(self, grads, trainable_variables, learning_rate):
        grads, age = list(map(dense, grads, trainable_variables)), 1 * self.iterations
        count = ops.cast(age + 1, "float32")
        first, second = ops.maximum(count**-0.5, 0.05), ops.maximum(count**-0.8, 0.001)
        norm = sum(ops.sum(gradient * gradient) for gradient in grads)
        norm = (1 - second) * self.mean_norm + second * norm
        self.mean_norm.assign(norm)
        slots = list(map(self._get_variable_index, trainable_variables))
        heading = self.descent.admit(Gradient(grads, slots, age >= 0, first, age, norm))
        change = heading.changes(ops.convert_to_tensor(learning_rate))
        for index, variable in enumerate(trainable_variables):
            self.assign_add(variable, change(index))
