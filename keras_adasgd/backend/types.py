"""Types that all backends share."""

import abc
import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

Tensor: TypeAlias = Any
# A `keras.Variable`, or a `tf.Variable` on TensorFlow.
Variable: TypeAlias = Any


class Nesting(enum.Enum):
    """Where code is being traced, seen from a place further out."""

    SAME_GRAPH = enum.auto()
    # A branch or a loop: it sees the outer graph's tensors, but its own cannot leave it.
    CONTROL_FLOW = enum.auto()
    # A `tf.function`, whose trace will be reused without running its Python again.
    FUNCTION = enum.auto()


class AdamStep(NamedTuple):
    """Adam's step on dense weights of their slots' dtype, for a kernel that works in place.

    m ← m + first_weight (g − m)        v ← v + second_weight (g² − v)
    w ← w − step_size ((1 − newest_share) m + newest_share g) / (√v + epsilon)
    """

    weights: Sequence[Variable]
    means: Sequence[Variable]
    mean_squares: Sequence[Variable]
    gradients: Sequence[Tensor]
    first_weight: Tensor
    second_weight: Tensor
    newest_share: float
    epsilon: Tensor


# Takes the step at a step size, if a condition holds. Its arguments are the three, in that order.
AdamKernel: TypeAlias = Callable[[AdamStep, Tensor, Tensor], None]


@dataclass(frozen=True)
class Rows(abc.ABC):
    """A table that is zero but for a few rows, such as the gradient of an embedding.

    Where an index repeats, one entry holds the whole row and the others hold zeros. Norms and
    elementwise functions that keep 0 can therefore work on `values` alone.
    """

    indices: Tensor
    values: Tensor

    @abc.abstractmethod
    def taken_from(self, table: Tensor) -> Tensor:
        """The rows of `table` at these indices."""

    @abc.abstractmethod
    def added_to(self, table: Tensor) -> Tensor:
        """The sum of both, as a full table."""

    @abc.abstractmethod
    def every_nth(self, stride: int, shape: tuple[int, ...]) -> Tensor:
        """Every so many entries of the full table of this shape, without making that table."""

    @abc.abstractmethod
    def assign_if(self, condition: Tensor, variable: Variable, changed: Tensor) -> None:
        """If the condition holds, assign a table that differs from the variable in these rows."""
