"""The initial search: the largest step size of the form guess × η_α^j with α ≤ 1/L̃.

It shrinks or grows on the one batch, so that the guess only decides how long it takes. Its first
tries have size 0, and tell whether the loss comes out the same twice.

With coarse arithmetic, a very short step fails at random. A `wary` search therefore goes on growing
past such small failures, and shrinks only after a clear one.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.adasgd.trial import COARSE, Trial
from keras_adasgd.backend import Tensor
from keras_adasgd.core.rate import Bounds

# The loss is random if two replays differ by more than this many rounding errors. The first pass is
# compiled separately, and may round as coarsely as the hardware allows.
REPLAY_TOLERANCE = 32
# Under a global seed, the first numbers that `tf.random` draws in a loop repeat the first pass's.
REPLAYS = 2
# The loss is a parabola along the line if two tries show the same curvature, up to this share.
SAME_CURVATURE = 1e-4


class State(NamedTuple):
    running: Tensor
    tries: Tensor
    noisy: Tensor  # A try of size 0 gave another loss.
    candidate: Tensor
    passed: Tensor  # The largest step size that passed, or 0.
    visible: Tensor  # That step changes the loss by more than its rounding error.
    failed: Tensor  # Some step size failed clearly.
    wary: Tensor
    last_loss: Tensor  # The loss of the last try.
    last_curvature: Tensor
    parabolic: Tensor


class Found(NamedTuple):
    step_size: Tensor
    noisy: Tensor
    parabolic: Tensor


def start(wanted: Tensor, guess: Tensor, *, wary: bool = True) -> State:
    no, zero = backend.zeros_like(wanted), backend.zeros_like(guess)
    return State(wanted, zero, no, guess, zero, no, no, no | wary, zero, zero, no)


def next_try(state: State) -> Tensor:
    return backend.where(state.tries >= REPLAYS, state.candidate, 0)


@backend.traced_if_eager
def advance(state: State, trial: Trial, shrink_factor: float, bounds: Bounds) -> State:
    replaying = state.tries < REPLAYS
    short_enough = trial.remainder <= trial.nominal_decrease / 2 + trial.tolerance
    passes = ~replaying & trial.finite & short_enough
    fails = ~replaying & ~passes
    may_grow = ~state.failed & (state.candidate < bounds.upper)
    doubtful = fails & may_grow & state.wary & trial.may_be_rounding
    fails = fails & ~doubtful
    grow = (passes | doubtful) & may_grow
    shrink = fails & (state.passed == 0) & (state.candidate > bounds.lower)
    candidate = backend.where(grow, state.candidate / shrink_factor, state.candidate)
    candidate = backend.where(shrink, candidate * shrink_factor, candidate)
    coarse = backend.maximum(COARSE * abs(trial.loss), REPLAY_TOLERANCE * trial.tolerance)
    differs = abs(trial.trial_loss - state.last_loss) > REPLAY_TOLERANCE * trial.tolerance
    differs = (differs & (state.tries > 0)) | (abs(trial.remainder) > coarse)
    curvature = backend.where(replaying, 0, trial.curvature)
    return state._replace(
        running=replaying | grow | shrink,
        tries=state.tries + 1,
        noisy=state.noisy | (replaying & differs),
        candidate=bounds.clip(candidate),
        passed=backend.where(passes, state.candidate, state.passed),
        visible=backend.where(passes, trial.decrease > trial.tolerance, state.visible),
        failed=state.failed | fails,
        last_loss=trial.trial_loss,
        last_curvature=curvature,
        parabolic=abs(curvature - state.last_curvature) < SAME_CURVATURE * curvature,
    )


def result(state: State, guess: Tensor) -> Found:
    found = backend.where(state.passed > 0, state.passed, state.candidate)
    # At a minimizer every try passes until rounding no longer hides it. That is no reason to grow.
    found = backend.where(state.visible, found, backend.minimum(found, guess))
    return Found(found, state.noisy, state.parabolic)
