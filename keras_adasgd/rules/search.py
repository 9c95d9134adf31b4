"""The initial search: the largest step size of the form guess × η_α^j with α ≤ 1/L̃.

It shrinks or grows on the one batch, so that the guess only decides how long it takes. Its first
try has size 0, and tells whether the loss comes out the same twice.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor
from keras_adasgd.rules.bounds import Bounds
from keras_adasgd.rules.trial import Trial

# Two passes may be compiled differently. Beyond this many rounding errors, the loss is random.
REPLAY_TOLERANCE = 32


class State(NamedTuple):
    running: Tensor
    replayed: Tensor  # The try of size 0 is done.
    noisy: Tensor  # It gave another loss.
    candidate: Tensor
    passed: Tensor  # The largest step size that passed, or 0.
    visible: Tensor  # That step changes the loss by more than its rounding error.
    failed: Tensor  # Some step size failed.


class Found(NamedTuple):
    step_size: Tensor
    noisy: Tensor


def start(wanted: Tensor, guess: Tensor) -> State:
    no = wanted & ~wanted
    return State(wanted, no, no, guess, backend.zeros_like(guess), no, no)


def next_try(state: State) -> Tensor:
    return backend.where(state.replayed, state.candidate, 0)


def advance(state: State, trial: Trial, shrink_factor: float, bounds: Bounds) -> State:
    short_enough = trial.remainder <= trial.nominal_decrease / 2 + trial.tolerance
    passes = state.replayed & trial.finite & short_enough
    fails = state.replayed & ~passes
    grow = passes & ~state.failed & (state.candidate < bounds.upper)
    shrink = fails & (state.passed == 0) & (state.candidate > bounds.lower)
    candidate = backend.where(grow, state.candidate / shrink_factor, state.candidate)
    candidate = backend.where(shrink, candidate * shrink_factor, candidate)
    differs = abs(trial.trial_loss - trial.loss) > REPLAY_TOLERANCE * trial.tolerance
    return State(
        running=~state.replayed | grow | shrink,
        replayed=state.running,
        noisy=state.noisy | (~state.replayed & differs),
        candidate=bounds.clip(candidate),
        passed=backend.where(passes, state.candidate, state.passed),
        visible=backend.where(passes, trial.decrease > trial.tolerance, state.visible),
        failed=state.failed | fails,
    )


def result(state: State, guess: Tensor) -> Found:
    found = backend.where(state.passed > 0, state.passed, state.candidate)
    # At a minimizer every try passes until rounding no longer hides it. That is no reason to grow.
    return Found(backend.where(state.visible, found, backend.minimum(found, guess)), state.noisy)
