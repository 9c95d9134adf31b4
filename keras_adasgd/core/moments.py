"""The records that Adam's direction and SOAP's have in common."""

from typing import NamedTuple

from keras_adasgd.backend import Tensor, vectors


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


class Turn(NamedTuple):
    """SOAP's part of a `Blend`."""

    refreshes: Tensor
    factor_weight: Tensor
    second_weight: Tensor


class Blend(NamedTuple):
    """How one gradient enters the moments. Its weights are 0 unless `stepped` is true.

    Attributes:
        shortening: The factor on the gradient. It is 1 but for an outlier.
        first_weight: Its weight in the mean m, which is Adam's 1 − β₁.
        second_weight: Its weight in the mean square v.
        forgets: It replaces all that the moments hold.
        is_flat: It is exactly zero.
        newest_share: Its share in the step, which takes the rest from m. None stands for 0.
        bias: For AMSGrad, the share of v that Keras's Adam would have gathered by now.
    """

    stepped: Tensor
    shortening: Tensor
    first_weight: Tensor
    second_weight: Tensor
    forgets: Tensor
    is_flat: Tensor
    newest_share: Tensor | None = None
    bias: Tensor | None = None
    turn: Turn | None = None


def momentum(mean: Tensor, gradient: vectors.Part, blend: Blend) -> Tensor:
    """The quasi-hyperbolic momentum of Ma and Yarats (2019), which answers sooner than m alone."""
    if blend.newest_share is None:
        return mean
    return vectors.blended(mean, gradient, blend.newest_share)
