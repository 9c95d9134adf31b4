"""Exponential smoothing with a memory that grows."""

from keras_adasgd.backend import Tensor


def observation_weight(count: Tensor, exponent: float) -> Tensor:
    """1 − γ_k = k^−η for the k-th value of a series, the initial value being the first."""
    return count**-exponent


def smooth(estimate: Tensor, observation: Tensor, weight: Tensor) -> Tensor:
    return (1 - weight) * estimate + weight * observation
