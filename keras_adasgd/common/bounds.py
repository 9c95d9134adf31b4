"""The range of step sizes."""

from dataclasses import dataclass

from keras_adasgd import backend
from keras_adasgd.backend import Tensor

# Without the user's bounds, these keep a step size and its reciprocal finite in float32.
FLOOR, CEILING = 1e-30, 1e30


@dataclass(frozen=True)
class Bounds:
    lower: float = FLOOR
    upper: float = CEILING

    def clip(self, step_size: Tensor) -> Tensor:
        return backend.minimum(backend.maximum(step_size, self.lower), self.upper)
