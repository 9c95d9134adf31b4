"""Types that all backends share."""

import abc
from dataclasses import dataclass
from typing import Any, TypeAlias

Tensor: TypeAlias = Any
# A `keras.Variable`, or a `tf.Variable` on TensorFlow.
Variable: TypeAlias = Any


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
