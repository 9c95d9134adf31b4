"""AdaAdam's rule: the more batches agree on the curvature, the longer the step.

A direction d = P f′ is tried on the batch that gave it, which shows its own curvature L, and on the
next batch, which shows the shared curvature C. docs/adaadam.md derives the step size from the two.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.adaadam import moments, pacing
from keras_adasgd.rules.bookkeeping.bounds import CEILING, Bounds
from keras_adasgd.rules.paper.smoothing import observation_weight, smooth
from keras_adasgd.rules.paper.trial import Trial

# Where batches share no curvature, the step size is 1/(CAUTION L).
CAUTION = 3.0
# From the first of these ages to the second, caution grows as the root of the steps taken.
YOUNG, OLD = 1000.0, 20_000.0
# The guard. Over a run, noise may carry a weight WANDER times the weights' size, and a step size is
# at most STRIDE times it. The size counts as at most GROWTH times what it was at the start.
WANDER, STRIDE, GROWTH = 3.0, 0.3, 1e6
# A trial's size is at most so many times the weights', which keeps L away from 0.
REACH = 100.0
# An observation counts as at most so many times L. One beyond that is tried again at once.
EXTREME = 10.0
# A restart keeps the estimates if the squared gradient norm is within these factors of its mean.
SAME_SCALE = 1e-6, 900.0


class State(NamedTuple):
    """The estimates. The order of the fields is part of the saved format."""

    curvature: Tensor = 0.0  # L
    shared_curvature: Tensor = 0.0  # C
    squared_gradient_norm: Tensor = 0.0  # Smoothed like v, or 0 before the first gradient.
    first_size: Tensor = 1.0  # s₀, the scale of the weights at the start
    weight_size: Tensor = 0.0  # Their root mean square at the last own trial.
    direction_norm: Tensor = 0.0  # ⟨f′, d⟩ at the last own trial
    trial_size: Tensor = 0.0  # The step size of that trial.
    age: Tensor = 0  # The gradients in v. A second `fit` counts on.
    steps: Tensor = 0  # Since the last restart.
    count: Tensor = 0  # Observations of L since then.
    wait: Tensor = 0  # Steps until the next own trial.
    paired: Tensor = False  # This step owes the shared trial.
    retrying: Tensor = False  # The last own trial was extreme.
    squared_steps: Tensor = 0.0  # The sum of the squared sizes of the steps taken.
    unwarmed: Tensor = False  # A rate written for the run's first step replaced the warm-up.


def is_fresh(state: State, restart: Tensor, squared_norm: Tensor) -> Tensor:
    """Whether nothing that is known so far applies to this gradient."""
    lowest, highest = (factor * state.squared_gradient_norm for factor in SAME_SCALE)
    other_scale = (squared_norm < lowest) | (squared_norm > highest)
    return (state.squared_gradient_norm == 0) | (restart & other_scale)


@backend.traced_once
def restarted(state: State, restart: Tensor, fresh: Tensor) -> State:
    """Make trials frequent and weighty again at a restart. Forget the past only if `fresh`."""
    restart = restart | fresh
    return state._replace(
        shared_curvature=where(fresh, 0, state.shared_curvature),
        squared_steps=where(fresh, 0, state.squared_steps),
        age=where(fresh, 0, state.age),
        steps=where(restart, 0, state.steps),
        count=where(fresh, 0, where(restart, backend.minimum(state.count, 1), state.count)),
        wait=where(restart, 0, state.wait),
        paired=state.paired & ~restart,
        retrying=state.retrying & ~restart,
    )


@backend.traced_once
def seeded(state: State, fresh: Tensor, trial: Trial, weight_size: Tensor) -> State:
    """If `fresh`, take the weights' scale from the trial that follows the initial search."""
    # A loss that curves towards a minimum tells how far the weights have to go at least. One that
    # falls on and on tells nothing, wherever the search stopped.
    has_bottom = trial.finite & (trial.curvature * trial.step_size > 0.25)
    size = backend.maximum(weight_size, where(has_bottom, 0.5 / trial.curvature, 0))
    size = where(size > 0, size, backend.minimum(0.5 / state.curvature, 1))
    curvature = backend.maximum(state.curvature, 1 / (REACH * size))
    return state._replace(
        curvature=where(fresh, curvature, state.curvature),
        first_size=where(fresh, size, state.first_size),
        weight_size=where(fresh, weight_size, state.weight_size),
    )


def is_reckless(state: State, step_size: Tensor) -> Tensor:
    """Whether a step size is twice what L allows. Only the user can ask for such a one."""
    return _without_momentum(state, step_size) * state.curvature > 2


@backend.traced_once
def trial_size(state: State, step_size: Tensor) -> Tensor:
    """That of an own trial: 1/L, unless the step is reckless and has to prove itself."""
    reckless = is_reckless(state, step_size)
    return where(reckless, _without_momentum(state, step_size), 1 / state.curvature)


@backend.traced_once
def observe_own(
    state: State, trial: Trial, weight_size: Tensor, exponent: float, shrink_factor: float
) -> State:
    """Learn from a trial on the batch that gave the direction, and plan the next ones."""
    informative = trial.is_informative(state.curvature)
    extreme = ~trial.finite | (informative & (trial.curvature > EXTREME * state.curvature))
    state = state._replace(weight_size=weight_size, count=state.count + 1)
    observation = backend.maximum(_observation(state, trial), state.curvature / EXTREME)
    smoothed = smooth(state.curvature, observation, _weight(state, exponent))
    curvature = where(informative | extreme, smoothed, state.curvature)
    # One extreme may be the batch's fault. The line search shrinks from the second on.
    searched = backend.maximum(curvature, state.curvature / shrink_factor)
    return state._replace(
        curvature=Bounds().clip(where(extreme & state.retrying, searched, curvature)),
        trial_size=trial.step_size,
        wait=where(extreme, 1, pacing.period(state.steps)),
        paired=informative & ~extreme,
        retrying=extreme,
    )


@backend.traced_once
def observe_shared(state: State, trial: Trial, exponent: float) -> State:
    """Learn from a trial of the last batch's direction on this batch."""
    smoothed = smooth(state.shared_curvature, _observation(state, trial), _weight(state, exponent))
    informative = trial.is_informative(state.curvature)
    return state._replace(shared_curvature=where(informative, smoothed, state.shared_curvature))


def advance(state: State, taken: Tensor, trial_was_own: Tensor) -> State:
    """Count a step of the size `taken`, which is 0 if it was rejected."""
    return state._replace(
        squared_steps=backend.minimum(state.squared_steps + taken * taken, CEILING),
        age=state.age + 1,
        steps=state.steps + 1,
        wait=state.wait - 1,
        paired=state.paired & trial_was_own,
    )


@backend.traced_once
def step_size(state: State, length: Tensor) -> Tensor:
    """The step size before warm-up and decay, in a run of this length, or of 0 if unknown."""
    age = backend.minimum(backend.cast(state.age, state.curvature.dtype) + 1, OLD)
    agreement = backend.minimum(state.shared_curvature / state.curvature, 1)

    caution = CAUTION * backend.sqrt(backend.maximum(age / YOUNG, 1))
    limit = _stability_limit(state)
    by_curvature = 1 / state.curvature / (caution * (1 - agreement) ** 2 + agreement / limit)

    horizon = backend.maximum(age, pacing.expected_length(length))
    by_size = _trusted_size(state, agreement) * backend.minimum(
        WANDER / backend.sqrt(horizon), STRIDE
    )
    return Bounds().clip(backend.minimum(by_curvature, by_size))


def _trusted_size(state: State, agreement: Tensor) -> Tensor:
    """The weights' size, without the growth that may be noise: a guard that followed it feeds it.

    Growth counts as far as batches agree, or as far as it outruns a random walk of the same steps.
    """
    growth = backend.maximum(state.weight_size / state.first_size, 1)
    agreed = state.first_size * growth ** (agreement**4)
    outrun = backend.sqrt(backend.maximum(state.weight_size**2 - 2 * state.squared_steps, 0))
    return backend.minimum(backend.maximum(agreed, outrun), GROWTH * state.first_size)


def _stability_limit(state: State) -> Tensor:
    return moments.stability_limit(moments.first_weight(state.steps, state.curvature.dtype))


def _without_momentum(state: State, step_size: Tensor) -> Tensor:
    """The size of a trial that is 1/L when the step is at its limit of stability."""
    return step_size / _stability_limit(state)


def _observation(state: State, trial: Trial) -> Tensor:
    """The trial's curvature, whatever its sign, within the range that is believed."""
    highest = EXTREME * state.curvature
    observed = where(backend.isfinite(trial.curvature), abs(trial.curvature), highest)
    lowest = 1 / (REACH * backend.maximum(state.weight_size, state.first_size))
    return backend.maximum(backend.minimum(observed, highest), lowest)


def _weight(state: State, exponent: float) -> Tensor:
    count = backend.cast(backend.maximum(state.count, 1), state.curvature.dtype)
    return observation_weight(count, exponent)
