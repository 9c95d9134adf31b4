"""What AdaAdam's trials say: the more batches agree on the curvature, the longer the step.

A direction d = P f′ is tried on the batch that gave it, which shows its own curvature L, and on the
next batch, which shows the shared curvature C.
"""

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.adaadam import moments, pacing
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.rules.bookkeeping.bounds import Bounds
from keras_adasgd.rules.paper.search import Found
from keras_adasgd.rules.paper.smoothing import observation_weight, smooth
from keras_adasgd.rules.paper.trial import Trial

# Where batches share no curvature, the step size is 1/(CAUTION L).
CAUTION = 3.0
# From this age on, caution grows as the root of the steps taken.
YOUNG = 1000.0
# A trial's size is at most so many times the weights', which keeps L away from 0.
REACH = 100.0
# An observation counts as at most so many times L. One beyond that is tried again at once.
EXTREME = 10.0
# A gradient that is not the loss's looks like a curvature above L at every size of the trial. After
# so many such trials in a row come probes, and so many probes that fail end the trials.
DOUBTS, PROBES = 4, 3
# A probe is at most this share of 1/L, and promises at most this share of the loss.
PROBE_SIZE, PROBE_PROMISE = 0.125, 0.01
# That share of 1/L falls by this factor with each probe that fails, since L may be far too low.
PROBE_SHRINKAGE = 0.25

# The fields of the record that a trial may change.
FIELDS = (
    *("curvature", "shared_curvature", "first_size", "direction_norm", "trial_size", "count"),
    *("wait", "waited", "paired", "retrying", "doubts", "untried"),
)


def agreement(state: State) -> Tensor:
    """r = C/L, at most 1."""
    return backend.minimum(state.shared_curvature / state.curvature, 1)


def step_size(state: State, length: Tensor) -> Tensor:
    """From 1/(3L) where batches disagree, up to momentum's limit of stability where they agree."""
    age = backend.minimum(backend.cast(state.age, length.dtype) + 1, pacing.OLD)
    caution, r = CAUTION * backend.sqrt(backend.maximum(age / YOUNG, 1)), agreement(state)
    return 1 / state.curvature / (caution * (1 - r) ** 2 + r / _stability_limit(state, length))


def searched(state: State, first: Tensor, found: Found, direction_norm: Tensor) -> State:
    """Take in the direction's norm, and if it is the `first`, what the initial search found."""
    return state._replace(
        curvature=where(first, 1 / found.step_size, state.curvature),
        direction_norm=direction_norm,
        doubts=where(first, 0, state.doubts),
        untried=first & (found.noisy | found.blind),
    )


@backend.traced_if_eager
def seeded(state: State, first: Tensor, trial: Trial) -> State:
    """If it is the `first`, take the weights' scale from the trial after the initial search."""
    # A loss that curves towards a minimum tells how far the weights have to go at least. One that
    # falls on and on tells nothing, wherever the search stopped.
    has_bottom = trial.finite & (trial.curvature * trial.step_size > 0.25)
    size = backend.maximum(state.weight_size, where(has_bottom, 0.5 / trial.curvature, 0))
    size = where(size > 0, size, backend.minimum(0.5 / state.curvature, 1))
    curvature = backend.maximum(state.curvature, 1 / (REACH * size))
    return state._replace(
        curvature=where(first, curvature, state.curvature),
        first_size=where(first, size, state.first_size),
    )


def is_reckless(state: State, step_size: Tensor, length: Tensor) -> Tensor:
    """Whether a step size is twice what L and the rule allow. Only the user asks for such a one."""
    allowed = backend.maximum(_stability_limit(state, length) / state.curvature, state.peak)
    return step_size > 2 * allowed


@backend.traced_if_eager
def trial_size(state: State, step_size: Tensor, length: Tensor, loss: Tensor) -> Tensor:
    """That of an own trial: 1/L, unless it is a probe, or a reckless step has to prove itself."""
    failed = backend.cast(state.doubts - DOUBTS, state.curvature.dtype)
    probe = backend.minimum(
        PROBE_SIZE * PROBE_SHRINKAGE**failed / state.curvature,
        PROBE_PROMISE * abs(loss) / state.direction_norm,
    )
    usual = where(state.doubts >= DOUBTS, probe, 1 / state.curvature)
    without_momentum = step_size / _stability_limit(state, length)
    return where(is_reckless(state, step_size, length), without_momentum, usual)


@backend.traced_if_eager
def observe_own(state: State, trial: Trial, exponent: float, shrink_factor: float) -> State:
    """Learn from a trial on the batch that gave the direction, and plan the next ones."""
    probe = trial.step_size * state.curvature < 2 * PROBE_SIZE
    informative = trial.is_informative(state.curvature) & ~probe
    extreme = ~trial.finite | (informative & (trial.curvature > EXTREME * state.curvature))
    # Below 1/L the loss falls by more than half of what its slope promises. In a probe, by all.
    falls_short = trial.remainder > where(probe, 0.3 * trial.decrease, 0.6 * trial.decrease)
    suspect = falls_short & trial.is_clear & (trial.step_size * state.curvature < 1.5)
    doubts = where(suspect, state.doubts + 1, 0)

    state = state._replace(count=state.count + 1)
    observation = backend.maximum(_observation(state, trial), state.curvature / EXTREME)
    smoothed = smooth(state.curvature, observation, _weight(state, exponent))
    curvature = where(informative | extreme, smoothed, state.curvature)
    # One extreme may be the batch's fault. The line search shrinks from the second on.
    searched = backend.maximum(curvature, state.curvature / shrink_factor)
    return state._replace(
        curvature=Bounds().clip(where(extreme & state.retrying, searched, curvature)),
        trial_size=trial.step_size,
        wait=where(extreme, 0, pacing.period(state.steps)),
        waited=backend.zeros_like(state.waited),
        paired=informative & ~extreme,
        retrying=extreme,
        doubts=doubts,
        untried=state.untried | (doubts >= DOUBTS + PROBES),
    )


@backend.traced_if_eager
def observe_shared(state: State, trial: Trial, exponent: float) -> State:
    """Learn from a trial of the last batch's direction on this batch."""
    smoothed = smooth(state.shared_curvature, _observation(state, trial), _weight(state, exponent))
    informative = trial.is_informative(state.curvature)
    return state._replace(
        shared_curvature=where(informative, smoothed, state.shared_curvature),
        paired=backend.zeros_like(state.paired),
    )


def _stability_limit(state: State, length: Tensor) -> Tensor:
    return moments.stability_limit(moments.first_weight(state.steps, length))


def _observation(state: State, trial: Trial) -> Tensor:
    """The trial's curvature, whatever its sign, within the range that is believed."""
    highest = EXTREME * state.curvature
    observed = where(backend.isfinite(trial.curvature), abs(trial.curvature), highest)
    lowest = 1 / (REACH * backend.maximum(state.weight_size, state.first_size))
    return backend.maximum(backend.minimum(observed, highest), lowest)


def _weight(state: State, exponent: float) -> Tensor:
    count = backend.cast(backend.maximum(state.count, 1), state.curvature.dtype)
    return observation_weight(count, exponent)
