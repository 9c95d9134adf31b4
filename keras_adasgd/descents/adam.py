"""Adam's moments."""

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import keras

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.descents.base import Descent, Gradient, Heading, Read, Store
from keras_adasgd.rules.adaadam import moments


class Scaling(NamedTuple):
    """What the mean square v does for one weight.

    Attributes:
        weight: That of the new gradient in v.
        metric: Takes a part, v and ε, and gives P times the part.
    """

    weight: Tensor
    metric: Callable[[vectors.Part, Tensor, Tensor], vectors.Part]


class Adam(Descent):
    """The mean m of the gradients, in the metric P = 1/(√v + ε) of their mean square v."""

    def __init__(self, smoothing_exponent: float) -> None:
        self._smoothing_exponent = smoothing_exponent

    def build(self, store: Store) -> None:
        self._means = store.slots("mean")
        self._mean_squares = store.slots("mean_square")

    def admit(self, gradient: Gradient) -> Heading:
        return self._admitted(gradient, [self._scaling(gradient)] * len(gradient.slots))

    def _scaling(self, gradient: Gradient) -> Scaling:
        dtype = gradient.typical_squared_norm.dtype
        weight = moments.second_weight(gradient.age, dtype, self._smoothing_exponent)
        return Scaling(weight, vectors.over_root)

    def _admitted(self, gradient: Gradient, scalings: Sequence[Scaling]) -> Heading:
        means = [self._means[slot] for slot in gradient.slots]
        mean_squares = [self._mean_squares[slot] for slot in gradient.slots]
        parts = [vectors.mapped(vectors.widened, part) for part in gradient.parts]
        epsilon = moments.epsilon(gradient.typical_squared_norm, vectors.entries(means))
        heading = _Moments(gradient._replace(parts=parts), means, mean_squares, scalings, epsilon)
        heading.take_in()
        return heading


@dataclass(frozen=True)
class _Moments(Heading):
    gradient: Gradient
    means: Sequence[Variable]
    mean_squares: Sequence[Variable]
    scalings: Sequence[Scaling]
    epsilon: Tensor

    @functools.cached_property
    def _fused(self) -> dict[int, Variable]:
        """The targets whose moments wait for the kernel that moves them, by index."""
        if backend.adam_kernel() is None:
            return {}
        return {
            index: target
            for index, target in enumerate(self.gradient.targets)
            if target is not None
            and self.scalings[index].metric is vectors.over_root
            and vectors.dtype_of(target) == vectors.dtype_of(self.means[index])
        }

    def take_in(self) -> None:
        parts = self.gradient.parts
        others = [index for index in range(len(parts)) if index not in self._fused]

        def new(place: int) -> Tensor:
            index = others[place % len(others)]
            if place >= len(others):
                old, weight = backend.read(self.mean_squares[index]), self.scalings[index].weight
                return vectors.blended_square(old, parts[index], weight)
            old = backend.read(self.means[index])
            return vectors.blended(old, parts[index], self.gradient.share)

        slots = [kind[index] for kind in (self.means, self.mean_squares) for index in others]
        backend.assign_if(self.gradient.usable, slots, new)

    def direction(self, index: int, read: Read = backend.read) -> vectors.Part:
        part, mean_square = self.gradient.parts[index], read(self.mean_squares[index])
        weight, metric = self.scalings[index]
        if index not in self._fused:
            return metric(part, mean_square, self.epsilon)
        old = vectors.matching(part, mean_square)  # It has yet to take in this gradient.
        return vectors.mapped(
            lambda g: metric(g, vectors.blended_square(old, g, weight), self.epsilon), part
        )

    def changes(self, step_size: Tensor) -> Callable[[int], vectors.Part]:
        of_mean, of_newest = (
            -step_size * share for share in (1 - moments.NEWEST_SHARE, moments.NEWEST_SHARE)
        )

        def change(index: int) -> vectors.Part:
            pull = vectors.added(
                vectors.scaled(backend.read(self.means[index]), of_mean),
                vectors.scaled(self.gradient.parts[index], of_newest),
            )
            mean_square = backend.read(self.mean_squares[index])
            return self.scalings[index].metric(pull, mean_square, self.epsilon)

        return change

    def move_in_place(self, step_size: Tensor) -> Collection[int]:
        if self._fused and (kernel := backend.adam_kernel()):
            step = backend.AdamStep(
                weights=list(self._fused.values()),
                means=[self.means[index] for index in self._fused],
                mean_squares=[self.mean_squares[index] for index in self._fused],
                gradients=[self._dense(index) for index in self._fused],
                first_weight=self.gradient.share,
                second_weight=self.scalings[min(self._fused)].weight,
                newest_share=moments.NEWEST_SHARE,
                epsilon=self.epsilon,
            )
            kernel(step, step_size, self.gradient.usable)
        return self._fused

    def _dense(self, index: int) -> Tensor:
        part, mean = self.gradient.parts[index], self.means[index]
        if isinstance(part, backend.Rows):  # All rows move, so the kernel is still the faster way.
            return part.added_to(keras.ops.zeros(mean.shape, mean.dtype))
        return part
