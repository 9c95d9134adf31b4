"""Adam's moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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

        def new(index: int) -> Tensor:
            if index < len(parts):
                return vectors.blended(backend.read(means[index]), parts[index], gradient.share)
            index -= len(parts)
            old, square = backend.read(mean_squares[index]), vectors.squared(parts[index])
            return vectors.blended(old, square, scalings[index].weight)

        backend.assign_if(gradient.usable, [*means, *mean_squares], new)
        epsilon = moments.epsilon(gradient.typical_squared_norm, vectors.entries(means))
        return _Moments(parts, means, mean_squares, scalings, epsilon)


@dataclass(frozen=True)
class _Moments(Heading):
    gradients: vectors.Vector
    means: Sequence[Variable]
    mean_squares: Sequence[Variable]
    scalings: Sequence[Scaling]
    epsilon: Tensor

    def direction(self, index: int, read: Read = backend.read) -> vectors.Part:
        return self._in_metric(index, self.gradients[index], read)

    def changes(self, step_size: Tensor) -> Callable[[int], vectors.Part]:
        of_mean, of_newest = (
            -step_size * share for share in (1 - moments.NEWEST_SHARE, moments.NEWEST_SHARE)
        )

        def change(index: int) -> vectors.Part:
            pull = vectors.added(
                vectors.scaled(backend.read(self.means[index]), of_mean),
                vectors.scaled(self.gradients[index], of_newest),
            )
            return self._in_metric(index, pull, backend.read)

        return change

    def _in_metric(self, index: int, part: vectors.Part, read: Read) -> vectors.Part:
        return self.scalings[index].metric(part, read(self.mean_squares[index]), self.epsilon)
