"""The gradient itself."""

from dataclasses import dataclass

from keras_adasgd import backend, vectors
from keras_adasgd.descents.base import Descent, Gradient, Heading, Read


@dataclass(frozen=True)
class Along(Heading):
    """A direction that has been worked out already."""

    parts: vectors.Vector

    def direction(self, index: int, read: Read = backend.read) -> vectors.Part:
        return self.parts[index]


class Plain(Descent):
    def admit(self, gradient: Gradient) -> Heading:
        return Along(gradient.parts)
