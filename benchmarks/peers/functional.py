"""The peers that are written as pure functions of JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import keras
import optax
from keras import ops

from benchmarks.peers import soap as plain_soap
from benchmarks.peers.scheduled import warm_up_cosine
from keras_adasgd.core.layout import matrix_shape


class _Transformation(keras.optimizers.Optimizer):
    """A pair of functions `init` and `update` as in optax, with its state in Keras variables.

    They see each kernel as a matrix and every other weight as a vector. Their update is multiplied
    by the learning rate and by `share`.
    """

    def __init__(
        self, functions: Any, rate: float, share: Callable[[Any], Any], **options: Any
    ) -> None:
        super().__init__(learning_rate=rate, **options)
        (self._init, self._update), self._share = functions, share

    def build(self, variables: Sequence[keras.Variable]) -> None:
        super().build(variables)
        leaves, self._layout = jax.tree.flatten(self._init(self._folded(variables)))
        self._leaves = [self.add_variable(leaf.shape, dtype=leaf.dtype.name) for leaf in leaves]
        for variable, leaf in zip(self._leaves, leaves, strict=True):
            variable.assign(leaf.copy())  # A leaf may be a weight itself, which `fit` would free.

    def apply(self, grads: Sequence[Any], trainable_variables: Any = None) -> None:
        weights = self._trainable_variables
        state = jax.tree.unflatten(self._layout, [leaf.value for leaf in self._leaves])
        grads = self._clip_gradients(grads)
        updates, state = self._update(self._folded(grads), state, self._folded(weights))
        rate = self.learning_rate * self._share(self.iterations)
        for variable, update in zip(weights, updates, strict=True):
            if self.weight_decay and self._use_weight_decay(variable):
                variable.assign_sub(rate * self.weight_decay * variable)
            variable.assign_add(rate * update.reshape(variable.shape))
        for variable, leaf in zip(self._leaves, jax.tree.leaves(state), strict=True):
            variable.assign(leaf)
        self.iterations.assign_add(1)

    def _folded(self, values: Sequence[Any]) -> list[Any]:
        shapes = (matrix_shape(variable) or (-1,) for variable in self._trainable_variables)
        return list(map(ops.reshape, map(ops.convert_to_tensor, values), shapes))


def prodigy(steps: int, rate: float, **options: Any) -> keras.Optimizer:
    """`optax.contrib.prodigy` at its defaults, with cosine decay."""
    functions = optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, steps))
    return _Transformation(functions, rate, lambda step: 1.0, **options)


def muon(steps: int, rate: float, **options: Any) -> keras.Optimizer:
    """`optax.contrib.muon`, scaled so that one rate suits both it and the vectors' Adam."""
    functions = optax.contrib.muon(1.0, consistent_rms=0.2)
    return _Transformation(functions, rate, lambda step: warm_up_cosine(step, steps), **options)


def soap(steps: int, rate: float, **options: Any) -> keras.Optimizer:
    functions = plain_soap.init, plain_soap.update
    return _Transformation(functions, rate, lambda step: warm_up_cosine(step, steps), **options)
