"""Adam's moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.descents.base import AddSlots, Descent, Gradient, Heading, Read
from keras_adasgd.rules.adaadam import moments


class Adam(Descent):
    """The mean m of the gradients, in the metric P = 1/(√v + ε) of their mean square v."""

    def __init__(self, smoothing_exponent: float) -> None:
        self._smoothing_exponent = smoothing_exponent

    def build(self, variables: Sequence[Variable], add_slots: AddSlots) -> None:
        self._means = add_slots("mean")
        self._mean_squares = add_slots("mean_square")

    def admit(self, gradient: Gradient) -> Heading:
        means = [self._means[slot] for slot in gradient.slots]
        mean_squares = [self._mean_squares[slot] for slot in gradient.slots]
        parts = [vectors.mapped(vectors.widened, part) for part in gradient.parts]
        scale = gradient.typical_squared_norm
        second = moments.second_weight(gradient.age, scale.dtype, self._smoothing_exponent)

        def new(index: int) -> Tensor:
            if index < len(parts):
                return vectors.blended(backend.read(means[index]), parts[index], gradient.share)
            index -= len(parts)
            square = vectors.squared(parts[index])
            return vectors.blended(backend.read(mean_squares[index]), square, second)

        backend.assign_if(gradient.usable, [*means, *mean_squares], new)
        return _Moments(parts, means, mean_squares, moments.epsilon(scale, vectors.entries(means)))


@dataclass(frozen=True)
class _Moments(Heading):
    gradients: vectors.Vector
    means: Sequence[Variable]
    mean_squares: Sequence[Variable]
    epsilon: Tensor

    def direction(self, index: int, read: Read = backend.read) -> vectors.Part:
        mean_square = read(self.mean_squares[index])
        return vectors.over_root(self.gradients[index], mean_square, self.epsilon)

    def changes(self, step_size: Tensor) -> Callable[[int], vectors.Part]:
        of_mean, of_newest = (
            -step_size * share for share in (1 - moments.NEWEST_SHARE, moments.NEWEST_SHARE)
        )

        def change(index: int) -> vectors.Part:
            pull = vectors.added(
                vectors.scaled(backend.read(self.means[index]), of_mean),
                vectors.scaled(self.gradients[index], of_newest),
            )
            return vectors.over_root(pull, backend.read(self.mean_squares[index]), self.epsilon)

        return change
