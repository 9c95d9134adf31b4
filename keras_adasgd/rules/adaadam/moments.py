"""How long AdaAdam's two moments remember. Both memories grow with the steps taken."""

from typing import Any

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.paper.smoothing import observation_weight

# Where the weights of a new gradient stop falling: Adam's 1 − β₁ and 1 − β₂.
LEAST_FIRST_WEIGHT, LEAST_SECOND_WEIGHT = 0.05, 0.001
# A run of unknown length gets no final decay, so its oscillation must die out by itself, sooner.
LEAST_FIRST_WEIGHT_WITHOUT_END = 0.1
# ν, the share of the step that follows the newest gradient alone. It damps the oscillation.
NEWEST_SHARE = 0.025
# A share of the gradient's root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-6
# Below this, a gradient's square is 0 in float32.
LEAST_EPSILON = 1e-18


def first_weight(earlier: Tensor, length: Tensor) -> Tensor:
    """The weight in the mean m of the gradient after so many. The first has all of it."""
    young = observation_weight(backend.cast(earlier, length.dtype) + 1, 0.5)
    return where(
        length > 0,
        backend.maximum(young, LEAST_FIRST_WEIGHT),
        backend.maximum(young, LEAST_FIRST_WEIGHT_WITHOUT_END),
    )


def second_weight(earlier: Tensor, dtype: Any, smoothing_exponent: float) -> Tensor:
    """The same in the mean square v."""
    count = backend.cast(earlier, dtype) + 1
    return backend.maximum(observation_weight(count, smoothing_exponent), LEAST_SECOND_WEIGHT)


def epsilon(mean_squared_norm: Tensor, size: int) -> Tensor:
    """ε in P = 1/(√v + ε), for gradients of `size` entries."""
    return backend.maximum(RELATIVE_EPSILON * backend.sqrt(mean_squared_norm / size), LEAST_EPSILON)


def stability_limit(weight: Tensor) -> Tensor:
    """The largest step size × curvature at which the steps on a quadratic stay bounded.

    It is 2 without momentum. A gradient that changes sign on every step survives in m with the
    factor w/(2 − w), w being its weight in m, and the limit grows by as much as the step shrinks.
    """
    return 2 / (NEWEST_SHARE + (1 - NEWEST_SHARE) * weight / (2 - weight))
