"""Notices a gradient that is far larger than the others, and a change of the gradients' scale."""

from typing import TYPE_CHECKING

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

if TYPE_CHECKING:
    from keras_adasgd.core.rule import Scalars

# A new run keeps v if the squared gradient norm is within these factors of its mean.
SAME_SCALE = 1e-6, 900.0
# An outlier exceeds the recent peak of the gradients' norms by the first factor, or by the second
# during the first EARLY batches.
OUTLIER, EARLY_OUTLIER, EARLY = 30.0, 1000.0, 10
# A series of outliers counts as a change of scale once it is half as long as all training before
# it, within these limits.
LEAST_PATIENCE, MOST_PATIENCE = 3, 50
# The peak decays so slowly that a class that comes once in three thousand batches is remembered.
PEAK_DECAY = 0.999


def screened(
    squared_norm: Tensor, old: "Scalars", restart: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return whether v belongs to data of another scale, the outliers in a row, and the peak."""
    norm = backend.sqrt(squared_norm)
    huge = exceeds(norm, old.peak_norm, old.age) & ~restart
    is_outlier = huge & is_patient(old.outliers, old.age)
    lowest, highest = (factor * old.squared_gradient_norm for factor in SAME_SCALE)
    # The very first batch cannot be compared with anything, so it may have been the outlier.
    is_lower = (squared_norm > 0) & (squared_norm < lowest) & (restart | (old.age == 1))
    forgets = is_lower | (restart & (squared_norm > highest)) | (huge & ~is_outlier)
    # The peak rises after a series of outliers, so a rare class soon counts in full.
    peak = where(old.outliers > 0, OUTLIER * old.peak_norm, PEAK_DECAY * old.peak_norm)
    peak = where(is_outlier, old.peak_norm, where(forgets, norm, backend.maximum(peak, norm)))
    return backend.fusion_barrier(forgets), where(is_outlier, old.outliers + 1, 0), peak


def exceeds(size: Tensor, peak: Tensor, batches: Tensor) -> Tensor:
    return (peak > 0) & (size > where(batches < EARLY, EARLY_OUTLIER * peak, OUTLIER * peak))


def is_patient(outliers: Tensor, batches: Tensor) -> Tensor:
    return (outliers < LEAST_PATIENCE) | ((outliers < MOST_PATIENCE) & (2 * outliers + 1 < batches))


def scale(outliers: Tensor, squared_norm: Tensor, usual: Tensor) -> Tensor:
    """The k-th outlier in a row gets 1/k of the usual length, so that it cannot fill v for good."""
    count = backend.cast(outliers, usual.dtype)
    return where(count > 0, backend.sqrt(backend.minimum(usual / squared_norm, 1)) / count, 1)
