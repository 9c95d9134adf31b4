"""What a descent is given, and what it answers."""

import abc
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import keras

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable

Read: TypeAlias = Callable[[Variable], Tensor]


class Store(Protocol):
    """Makes the optimizer's variables for `weights`, in at least float32."""

    weights: Sequence[Variable]

    def slots(self, name: str) -> list[keras.Variable]:
        """Zeros in the shape of each weight."""

    def square(self, weight: Variable, side: int, name: str, initializer: str) -> keras.Variable:
        """A square matrix that belongs to this weight."""

    def vector(self, length: int, name: str) -> keras.Variable:
        """Zeros."""


class Gradient(NamedTuple):
    """A batch's gradient after clipping, and its place in the run.

    Attributes:
        slots: For each part, its index in the lists of slots. A step may leave weights out.
        usable: If false, the parts may hold NaN, and no slot may change.
        share: The weight that momentum should give it. 1 means to forget all before it.
        age: The gradients before this one that are of the same scale.
        typical_squared_norm: That scale, for an ε that is independent of the loss's.
        targets: If given, the step ends with `Heading.move_in_place`. For each part the variable
            that needs nothing but its change added, or None.
        haste: The share of its full pace at which a short memory may forget.
    """

    parts: vectors.Vector
    slots: Sequence[int]
    usable: Tensor
    share: Tensor
    age: Tensor
    typical_squared_norm: Tensor
    targets: Sequence[Variable | None] = ()
    haste: Tensor = 1.0


class Heading(abc.ABC):
    """Where one gradient leads. It is asked weight by weight, so that few temporaries exist."""

    @abc.abstractmethod
    def direction(self, index: int, read: Read = backend.read) -> vectors.Part:
        """P g, for the symmetric, positive definite P in whose metric curvature is measured.

        Args:
            read: Gives a slot's value. The caller may use it to tie the work to a condition.
        """

    def changes(self, step_size: Tensor) -> Callable[[int], vectors.Part]:
        """What a step of this size adds to each weight: −α P g, unless there is momentum."""
        return lambda index: vectors.scaled(self.direction(index), -step_size)

    def move_in_place(self, step_size: Tensor) -> Collection[int]:
        """Step those of the targets for which there is a fused kernel, and give their indices."""
        return ()


class Descent(abc.ABC):
    def check(self, variables: Sequence[Variable]) -> None:  # noqa: B027
        """Raise if it cannot serve these weights. Nothing has been built yet."""

    def build(self, store: Store) -> None:  # noqa: B027
        """Make the slots. Their order is part of the saved format."""

    @abc.abstractmethod
    def admit(self, gradient: Gradient) -> Heading:
        """Take the gradient into the slots, if it is usable."""
