"""Types that all backends share."""

import abc
import contextlib
import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

Tensor: TypeAlias = Any
# A `keras.Variable`, or a `tf.Variable` on TensorFlow.
Variable: TypeAlias = Any
Context: TypeAlias = contextlib.AbstractContextManager[Any]
State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])
# A function from tensors to others of the same shapes, and the tensors that it is to replace.
Revision: TypeAlias = tuple[Callable[[list[Tensor]], list[Tensor]], list[Tensor]]


class Nesting(enum.Enum):
    """Where code is being traced, seen from a place further out."""

    SAME_GRAPH = enum.auto()
    # A branch or a loop: it sees the outer graph's tensors, but its own cannot leave it.
    CONTROL_FLOW = enum.auto()
    # A `tf.function`, whose trace will be reused without running its Python again.
    FUNCTION = enum.auto()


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
    def dense(self, shape: Sequence[int]) -> Tensor:
        """The full table."""

    @abc.abstractmethod
    def written_to(self, table: Tensor, rows: Tensor) -> Tensor:
        """The table with other rows at these indices."""
