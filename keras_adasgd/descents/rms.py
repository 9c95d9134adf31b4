"""The gradient over the root of its mean square, without momentum."""

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.descents.base import Descent, Gradient, Heading, Store
from keras_adasgd.descents.plain import Along

MEMORY = 1000  # Steps, as with Adam's β₂ = 0.999.
# A share of the gradient's root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-4


class RootMeanSquare(Descent):
    """H = diag(√v + ε), with v the mean of the squared gradients."""

    def build(self, store: Store) -> None:
        self._mean_squares = store.slots("mean_square")

    def admit(self, gradient: Gradient) -> Heading:
        slots = [self._mean_squares[slot] for slot in gradient.slots]
        count = backend.cast(gradient.age, gradient.typical_squared_norm.dtype) + 1
        weight = 1 / backend.minimum(count, MEMORY)
        typical = backend.sqrt(gradient.typical_squared_norm / vectors.entries(slots))
        epsilon = RELATIVE_EPSILON * typical

        def one(slot: Variable, part: vectors.Part) -> tuple[Tensor, vectors.Part]:
            part = vectors.mapped(vectors.widened, part)
            new = vectors.blended_square(backend.read(slot), part, weight)
            return new, vectors.over_root(part, new, epsilon)

        mean_squares, directions = zip(*map(one, slots, gradient.parts), strict=True)
        backend.assign_if(gradient.usable, slots, mean_squares.__getitem__)
        return Along(directions)
