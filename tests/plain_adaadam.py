"""AdaAdam's step at a given step size, as an ordinary Keras optimizer.

It goes through Keras's own `apply`, so clipping, decay, averages and constraints are Keras's.
"""

import keras
from keras import ops


class PlainAdaAdam(keras.optimizers.Optimizer):
    def build(self, variables):
        super().build(variables)
        self.means = [self.add_variable_from_reference(v, "mean") for v in variables]
        self.squares = [self.add_variable_from_reference(v, "square") for v in variables]

    def update_step(self, gradient, variable, learning_rate):
        index = self._get_variable_index(variable)
        if hasattr(gradient, "dense_shape"):  # An embedding's, on TensorFlow.
            gradient = ops.scatter(gradient.indices[:, None], gradient.values, variable.shape)
        count = ops.cast(self.iterations + 1, variable.dtype)
        first, second = ops.maximum(count**-0.5, 0.05), ops.maximum(count**-0.8, 0.001)
        mean = (1 - first) * self.means[index] + first * gradient
        square = (1 - second) * self.squares[index] + second * gradient * gradient
        self.assign(self.means[index], mean)
        self.assign(self.squares[index], square)
        direction = (0.975 * mean + 0.025 * gradient) / (ops.sqrt(square) + 1e-7)
        self.assign_sub(variable, ops.cast(learning_rate, variable.dtype) * direction)
