"""Types that all backends share."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

Tensor: TypeAlias = Any
# A `keras.Variable`, or a `tf.Variable` on TensorFlow.
Variable: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])
# A function from tensors to others of the same shapes, and the tensors that it is to replace.
Revision: TypeAlias = tuple[Callable[[list[Tensor]], list[Tensor]], list[Tensor]]


class Shrink(NamedTuple):
    """The map M ↦ M − removed (directionᵀ M), for two columns and a tensor that folds into M."""

    direction: Tensor
    removed: Tensor


class AdamOperands(NamedTuple):
    """One dense weight with all that its step needs, in one dtype."""

    weight: Variable
    mean: Variable
    mean_square: Variable
    gradient: Tensor
    step_size: Tensor
    epsilon: Tensor
    shrink: Shrink | None
    pulled: Callable[[Tensor, Tensor], Tensor] | None


# Takes Adam's step in place, given w₁, w₂, and ν or None for 0. It may overwrite the gradients.
#     m ← m + w₁ (g − m)        v ← v + w₂ (g² − v)        w ← w − step_size d
# d is (m + ν (g − m)) / (√v + epsilon), after any `shrink` and then any `pulled(d, w)`.
AdamKernel: TypeAlias = Callable[[Sequence[AdamOperands], Tensor, Tensor, Tensor | None], None]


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
