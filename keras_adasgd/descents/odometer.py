"""Measures the way that the weights have come, on a sample of their entries.

What the rule takes from it are means over entries, which a few thousand give well enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor
from keras_adasgd.descents.base import Store

# Of each weight one entry in so many, but at least and at most so many entries.
ONE_IN, FEWEST, MOST = 16, 32, 4096


class Sample(NamedTuple):
    """The sampled entries of all weights and of their gradient g.

    Attributes:
        size: The kernels' root mean square.
        pull: ⟨g, w₀ − w⟩.
        total: ‖s + g‖₁.
    """

    weights: Tensor
    gradient: Tensor
    size: Tensor
    pull: Tensor
    total: Tensor


class Odometer:
    """Keeps a sample of the first weights w₀, a fading sum s of the gradients, and the last."""

    def __init__(self, store: Store) -> None:
        self._variables = list(store.weights)
        sizes = [math.prod(variable.shape) for variable in self._variables]
        self._strides = [stride(size) for size in sizes]
        self._counts = [len(range(0, n, k)) for n, k in zip(sizes, self._strides, strict=True)]
        # For each weight, the number of its entries that one in the sample stands for.
        self._shares = np.array(sizes) / np.maximum(self._counts, 1)
        self._start = store.vector(sum(self._counts), "start_sample")
        self._total = store.vector(sum(self._counts), "gradient_sum_sample")
        self._last = store.vector(sum(self._counts), "last_gradient_sample")
        self._constants: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}

    def sample(
        self, slots: Sequence[int], weights: Sequence[Tensor], gradients: vectors.Vector
    ) -> Sample:
        """A step may leave weights out. Their gradient is 0."""
        dtype = self._start.dtype
        given = dict(zip(slots, zip(weights, gradients, strict=True), strict=True))
        of_weights, of_gradients = [], []
        for slot, (variable, step) in enumerate(zip(self._variables, self._strides, strict=True)):
            weight, gradient = given[slot] if slot in given else (backend.read(variable), None)
            of_weights.append(backend.cast(backend.every_nth(weight, step), dtype))
            if gradient is None:
                of_gradients.append(backend.zeros_like(of_weights[-1]))
            else:
                of_gradients.append(backend.cast(vectors.every_nth(gradient, step, weight), dtype))
        sampled = backend.concatenate(of_weights)
        in_size, in_gradient = self._factors(tuple(slots), sampled)
        gradient = in_gradient * backend.concatenate(of_gradients)
        return Sample(
            sampled,
            gradient,
            size=backend.sqrt(backend.total(in_size * sampled * sampled)),
            pull=backend.total(gradient * (backend.read(self._start) - sampled)),
            total=backend.total(abs(backend.read(self._total) + gradient)),
        )

    def advance(self, sample: Sample, anew: Tensor, carry: Tensor, usable: Tensor) -> None:
        """Set s ← carry × (s + g). To start `anew` is to set w₀ ← w and s ← 0 before that."""
        start, total = backend.read(self._start), backend.read(self._total)
        self._start.assign(backend.where(usable & anew, sample.weights, start))
        carried = (backend.where(anew, 0, total) + sample.gradient) * carry
        self._total.assign(backend.where(usable, carried, total))

    def turn(self, sample: Sample) -> tuple[Tensor, Tensor]:
        """g/‖g‖, and its cosine with the last one that was kept, or 0 if one of them is zero."""
        norm = backend.sqrt(backend.sum_of_squares(sample.gradient))
        unit = backend.where(norm > 0, sample.gradient / norm, 0)
        return unit, backend.total(unit * backend.read(self._last))

    def keep(self, unit: Tensor, usable: Tensor) -> None:
        self._last.assign(backend.where(usable, unit, backend.read(self._last)))

    def _factors(self, slots: tuple[int, ...], sampled: Tensor) -> tuple[Tensor, Tensor]:
        """Each sampled entry's weight in the mean square of the kernels, and in a sum over all."""
        if slots in self._constants:
            return self._constants[slots]
        # Biases and the scales of normalizations say nothing about the size of a layer's weights.
        counted = [slot for slot in slots if len(self._variables[slot].shape) > 1] or slots
        shares = self._shares * np.isin(range(len(self._shares)), counted)
        factors = self._spread(shares / (shares @ self._counts)), self._spread(self._shares)
        if backend.is_on_host(sampled):  # A compiled step keeps them itself.
            self._constants = {slots: factors}
        return factors

    def _spread(self, per_weight: np.ndarray) -> Tensor:
        return backend.constant(np.repeat(per_weight, self._counts), self._start.dtype)


def stride(size: int) -> int:
    """The distance between two sampled entries. It is part of the saved format.

    It shares no factor with any side, so that the sample visits all columns alike.
    """
    step = max(math.ceil(size / min(max(size // ONE_IN, FEWEST), MOST)), 1)
    while size and math.gcd(step, size) > 1:
        step += 1
    return step
