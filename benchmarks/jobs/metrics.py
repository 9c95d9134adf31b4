"""What a model is judged by. Lower is better."""

from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np

# It takes the targets, the predictions, and the examples' weights or None.
Metric = Callable[[np.ndarray, np.ndarray, Any], float]


def from_logits() -> keras.Loss:
    return keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def usual(loss: Any, y: np.ndarray) -> Metric:
    if "crossentropy" not in getattr(loss, "name", str(loss)) or np.any(y % 1):
        return unexplained_variance
    return partial(error, threshold=0 if getattr(loss, "from_logits", False) else 0.5)


def error(y: np.ndarray, scores: np.ndarray, weights: Any = None, threshold: float = 0) -> float:
    """The percentage of wrong answers, from a score for each class, or from one for each label."""
    answers = scores > threshold if scores.shape == y.shape else scores.argmax(-1)
    return 100 * float(np.average((answers != y).reshape(len(y), -1).mean(1), weights=weights))


def unexplained_variance(y: np.ndarray, predictions: np.ndarray, weights: Any = None) -> float:
    """This is 1 − R² as a percentage, around the mean of all targets."""
    return 100 * float(np.mean((predictions.reshape(y.shape) - y.astype("float64")) ** 2) / y.var())


def energy_distance(made: np.ndarray, real: np.ndarray) -> float:
    """It is near 0 for two samples of the same distribution."""

    def apart(a: np.ndarray, b: np.ndarray) -> float:
        a, b = (array.reshape(len(array), -1).astype("float64") for array in (a, b))
        return np.sqrt(abs((a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T)).mean()

    return float(2 * apart(made, real) - apart(made, made) - apart(real, real))
