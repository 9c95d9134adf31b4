"""The rule of Köhne, Kreis, Schiela and Herzog.

docs/how-it-works/adasgd.md lists where it departs from their text.
"""

from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.adasgd.smoothing import observation_weight, smooth
from keras_adasgd.adasgd.trial import Trial
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core.rate import Bounds


@dataclass(frozen=True)
class Settings:
    smoothing_exponent: float  # η
    shrink_factor: float  # η_α
    bounds: Bounds


class State(NamedTuple):
    """The estimates. The order of the fields is part of the saved format."""

    step_size: Tensor = 0.0  # α
    curvature: Tensor = 0.0  # L
    variance: Tensor = 0.0  # σ², which may dip below 0
    squared_gradient_norm: Tensor = 0.0  # g
    last_trial_loss: Tensor = 0.0  # f_ξ(k−1)(w_k)
    last_step_size: Tensor = 0.0  # α_(k−1), or 0 if no variance observation is due
    count: Tensor = 0  # k, or 0 before the first step
    retrying: Tensor = False  # The last step was rejected.
    # The rest belongs to safeguards.py, and is not in format 1.
    first_loss: Tensor = 0.0
    level: Tensor = 0.0  # The smoothed loss.
    latest_level: Tensor = 0.0  # The same over a few batches.
    gained: Tensor = 0.0  # The sum of what each step took off its own batch's loss.
    watched: Tensor = 0  # The steps in that sum.
    memorizing: Tensor = False
    rejections: Tensor = 0  # In a row.
    rounding: Tensor = 0.0  # The loss's relative rounding error as measured, or 0.


def restarted(state: State, restart: Tensor, step_size: Tensor) -> State:
    """The state that the initial search leaves if `restart` holds, else `state`."""
    return state._replace(
        step_size=where(restart, step_size, state.step_size),
        curvature=where(restart, 1 / step_size, state.curvature),
        variance=where(restart, 0, state.variance),
        last_step_size=where(restart, 0, state.last_step_size),
        count=where(restart, 0, state.count),
        # A first step that fails is a try of the line search.
        retrying=restart | state.retrying,
    )


@backend.traced_if_eager
def advance(state: State, trial: Trial, local: Tensor, settings: Settings) -> State:
    """Learn from one trial, and choose the next step size."""
    accepted, first = trial.succeeded, state.count == 0
    count = backend.cast(state.count, state.step_size.dtype)
    weight = observation_weight(count + 1, settings.smoothing_exponent)

    def updated(estimate: Tensor, observation: Tensor, observed: Tensor) -> Tensor:
        return where(
            observed & backend.isfinite(observation),
            smooth(estimate, observation, weight),
            estimate,
        )

    # Compare the last batch and this one at the same weights. Negative observations are kept,
    # because each is mostly noise and only their mean is the variance.
    difference = trial.loss - state.last_trial_loss
    difference = where(abs(difference) > trial.tolerance, difference, 0)
    variance = updated(state.variance, difference / state.last_step_size, state.last_step_size > 0)

    informative = accepted & ~first & trial.is_informative(state.curvature)
    curvature = updated(state.curvature, trial.curvature, informative)
    # A concave stretch may lower L, but never to 0.
    lowest = where(trial.curvature < 0, state.curvature / 2, 0)
    curvature = Bounds().clip(backend.maximum(curvature, lowest))

    # The first observation has weight 1, and so is the initial value.
    squared_norm = updated(state.squared_gradient_norm, trial.decrease / trial.step_size, accepted)

    signal_share = where(local, 1 - backend.maximum(variance, 0) / squared_norm, 1)
    suggestion = signal_share / curvature
    step_size = updated(state.step_size, suggestion, accepted & ~first & (suggestion > 0))
    # One rejection may be the batch's fault. The line search shrinks from the second on.
    failed_retry = ~accepted & state.retrying
    step_size = where(failed_retry, settings.shrink_factor * step_size, step_size)

    return state._replace(
        step_size=settings.bounds.clip(step_size),
        curvature=where(first, 1 / settings.bounds.clip(step_size), curvature),
        variance=variance,
        squared_gradient_norm=squared_norm,
        last_trial_loss=where(accepted, trial.trial_loss, 0),
        last_step_size=where(accepted, trial.step_size, 0),
        count=where(failed_retry, state.count, state.count + 1),
        retrying=~accepted,
    )
