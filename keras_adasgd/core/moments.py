"""The records that Adam's direction and SOAP's have in common."""

from typing import NamedTuple, Protocol, TypeVar

from keras_adasgd.backend import Tensor

Entry = TypeVar("Entry")


class BySlot(Protocol[Entry]):
    """A list with an entry for each weight, or a view of variables that acts like one."""

    def __getitem__(self, slot: int, /) -> Entry: ...

    def __setitem__(self, slot: int, entry: Entry, /) -> None: ...


class Side(NamedTuple):
    """The rows or the columns of a kernel's gradient G, which SOAP rotates.

    For a side that is cut into blocks, both are stacks with a matrix for each block.

    Attributes:
        factor: The mean of G Gᵀ, or of Gᵀ G.
        basis: Its eigenvectors Q at the last refresh, as columns.
    """

    factor: Tensor
    basis: Tensor


class Moments(NamedTuple):
    """One weight's m and v.

    Attributes:
        highest: For AMSGrad, the highest that v has been without its bias correction.
        sides: For a kernel that SOAP rotates, its rows and its columns, or None for either.
    """

    mean: Tensor
    square: Tensor
    highest: Tensor | None = None
    sides: tuple[Side | None, ...] = ()


class RotationWeights(NamedTuple):
    """SOAP's part of a `Blend`."""

    refreshes: Tensor
    factor_weight: Tensor
    second_weight: Tensor


class Blend(NamedTuple):
    """How one gradient enters the moments. Its weights are 0 unless `stepped` is true.

    Attributes:
        outlier_scale: The factor on the gradient. It is 1 but for an outlier.
        first_weight: Its weight in the mean m, which is Adam's 1 − β₁.
        second_weight: Its weight in the mean square v.
        forgets: It replaces all that the moments hold.
        newest: Its share in the step, which takes the rest from m. None stands for 0.
        bias_correction: For AMSGrad, the share of v that Keras's Adam would have gathered by now.
    """

    stepped: Tensor
    outlier_scale: Tensor
    first_weight: Tensor
    second_weight: Tensor
    forgets: Tensor
    newest: Tensor | None = None
    bias_correction: Tensor | None = None
    rotation: RotationWeights | None = None
