"""AdaAdam's and AdaSOAP's updates at a given step size, behind Keras's own `apply`.

Clipping, decay, accumulation, averages and constraints are therefore Keras's. The update itself is
the package's, which `tests/adaadam/test_lockstep.py` checks against NumPy.
"""

import keras
from keras import ops

from keras_adasgd import backend
from keras_adasgd.adaadam import step_size
from keras_adasgd.adaadam.damping import Damping
from keras_adasgd.adaadam.moments import Moments, Update
from keras_adasgd.adaadam.sizes import Sampler
from keras_adasgd.adasoap.rotation import RotatedMoments


def dense(gradient, variable):
    if hasattr(gradient, "dense_shape"):  # An embedding's, on TensorFlow.
        return ops.scatter(gradient.indices[:, None], gradient.values, variable.shape)
    return gradient


class PlainAdaAdam(keras.optimizers.Optimizer):
    def make_moments(self, variables):
        return Moments(self, variables)

    def build(self, variables):
        super().build(variables)
        self.moments = self.make_moments(variables)
        self.moments.add_later_state(self)
        self.damping = Damping(self, variables, is_on=True)

    def _backend_update_step(self, grads, trainable_variables, learning_rate):
        with backend.without_gradients():
            self.step(grads, trainable_variables, learning_rate)

    def step(self, grads, trainable_variables, learning_rate):
        slots = map(self._get_variable_index, trainable_variables)
        given = dict(zip(slots, map(dense, grads, trainable_variables), strict=True))
        count = len(self.moments.weights)
        norms = ops.stack([ops.sum(given.get(slot, 0.0) ** 2) for slot in range(count)])
        age = 1 * self.iterations
        k, stepped = ops.cast(age + 1, "float32"), age >= 0
        # ε matters only on the first step, when these are the run's sizes and mean squares.
        sampler = Sampler(self.moments.weights, 0.1)
        sizes, _ = sampler.sizes(sampler.sample(list(map(backend.read, self.moments.weights))))
        tensors = step_size.Tensors(None, sizes, None, norms / sampler.entries, None)
        update = Update(
            stepped,
            first_weight=k**-0.5,
            second_weight=k**-0.8,
            step_sizes=[ops.convert_to_tensor(learning_rate)] * count,
            epsilons=backend.unstack(step_size.epsilons(tensors, sampler)),
            bias=None,
            age=age,
            length=0 * k,
            squared_norm=ops.sum(norms),
        )
        weights = enumerate(self.moments.weights)
        slopes = ops.stack([ops.sum(given.get(slot, 0.0) * w.value) for slot, w in weights])
        damped, shrinks = self.damping.damped(given, norms, slopes, stepped)
        self.moments.step(
            {slot: 1 * gradient for slot, gradient in damped.items()}, shrinks, update
        )


class PlainAdaSOAP(PlainAdaAdam):
    def make_moments(self, variables):
        return RotatedMoments(self, variables, 256, None, forgets=True)
