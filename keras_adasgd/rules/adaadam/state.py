"""AdaAdam's record, and what every step does to it."""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.adaadam import moments
from keras_adasgd.rules.bookkeeping.bounds import CEILING
from keras_adasgd.rules.paper.smoothing import smooth

# A restart keeps the estimates if the squared gradient norm is within these factors of its mean.
SAME_SCALE = 1e-6, 900.0
# Weights that are all zero count as so many times the first guess in size.
SIZE_PER_GUESS = 100.0


class State(NamedTuple):
    """The estimates. The order of the fields is part of the saved format."""

    curvature: Tensor = 0.0  # L
    shared_curvature: Tensor = 0.0  # C
    squared_gradient_norm: Tensor = 0.0  # Smoothed like v, or 0 before the first gradient.
    first_size: Tensor = 1.0  # s₀, the scale of the weights at the start
    weight_size: Tensor = 0.0  # Their root mean square now.
    direction_norm: Tensor = 0.0  # ⟨f′, d⟩ at the last own trial
    trial_size: Tensor = 0.0  # The step size of that trial.
    age: Tensor = 0  # The gradients in v. A second `fit` counts on.
    steps: Tensor = 0  # Since the last restart.
    count: Tensor = 0  # Observations of L since then.
    wait: Tensor = 0  # The next own trial is due when `waited` reaches it.
    paired: Tensor = False  # This step owes the shared trial.
    retrying: Tensor = False  # The last own trial was extreme.
    squared_steps: Tensor = 0.0  # The sum of the squared sizes of the steps taken.
    unwarmed: Tensor = False  # A rate written for the run's first step replaced the warm-up.
    # Format 1 ends here.
    waited: Tensor = 0.0  # The steps since the last own trial, weighted by their gradients.
    typical_norm: Tensor = 0.0  # A geometric mean of the latest gradients' norms.
    distance: Tensor = 0.0  # D
    pull: Tensor = 0.0  # The smoothed sum of ⟨g, w₀ − w⟩.
    carry: Tensor = 0.0  # The share of that sum that the next step keeps. 0 also sets w₀ anew.
    doubts: Tensor = 0  # Own trials in a row whose curvature was well above L.
    untried: Tensor = False  # Trials cannot be trusted, and have stopped.
    peak: Tensor = 0.0  # The next step's size before warm-up and decay, or 0 if it is not known.
    coherence: Tensor = 0.0  # ρ, the smoothed cosine between two gradients in a row.
    # Only AdaSOAP keeps these two.
    recent_squared_norm: Tensor = 0.0  # Smoothed with a short memory.
    surprise: Tensor = 0.0  # By what factor the gradients in that mean exceeded it when they came.


@backend.traced_if_eager
def admitted(
    state: State,
    restart: Tensor,
    written: Tensor,
    squared_norm: Tensor,
    weight_size: Tensor,
    guess: float,
    smoothing_exponent: float,
) -> State:
    """Take in a gradient's norm and the weights' size.

    A restart makes trials frequent and weighty again. The past is forgotten only if the gradient
    is of another scale.
    """
    lowest, highest = (factor * state.squared_gradient_norm for factor in SAME_SCALE)
    other_scale = (squared_norm < lowest) | (squared_norm > highest)
    fresh = (state.squared_gradient_norm == 0) | (restart & other_scale)
    restart = restart | fresh
    age = where(fresh, 0, state.age)
    weight = moments.second_weight(age, squared_norm.dtype, smoothing_exponent)
    mean = smooth(state.squared_gradient_norm, squared_norm, weight)
    size = where(weight_size > 0, weight_size, SIZE_PER_GUESS * guess)
    return state._replace(
        shared_curvature=where(fresh, 0, state.shared_curvature),
        squared_gradient_norm=mean,
        first_size=where(fresh, size, state.first_size),
        weight_size=weight_size,
        age=age,
        steps=where(restart, 0, state.steps),
        count=where(fresh, 0, where(restart, backend.minimum(state.count, 1), state.count)),
        wait=where(restart, 0, state.wait),
        paired=state.paired & ~restart,
        retrying=state.retrying & ~restart,
        squared_steps=where(fresh, 0, state.squared_steps),
        unwarmed=where(restart, written, state.unwarmed),
        # The batches that move the weights most are those whose curvature matters.
        waited=state.waited + where(mean > 0, squared_norm / mean, 0),
        typical_norm=where(fresh, 0, state.typical_norm),
        distance=where(fresh, 0, state.distance),
        carry=where(restart, 0, state.carry),
        untried=state.untried & ~fresh,
        peak=where(fresh, 0, state.peak),
    )


def advance(state: State, taken: Tensor) -> State:
    """Count a step of the size `taken`, which is 0 if it was rejected."""
    return state._replace(
        squared_steps=backend.minimum(state.squared_steps + taken * taken, CEILING),
        age=state.age + 1,
        steps=state.steps + 1,
    )
