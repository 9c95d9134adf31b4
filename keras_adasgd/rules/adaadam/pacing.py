"""How AdaAdam's steps depend on where they stand in the run. A length of 0 means unknown."""

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

# Stands in for an unknown length in the warm-up, and in the decay of `local_phase_start=0`.
ASSUMED_LENGTH = 500.0
# A longer run, or one of unknown length, starts as one of this length does: it may stop early.
LONGEST_TRUSTED_LENGTH = 4000.0
# A shorter run gets the step size of one this long, and an older one that of one this old.
SHORTEST_HORIZON, OLD = 400.0, 20_000.0
# The share of the run over which the step size may come to exceed the prior.
BOLDNESS_SHARE = 0.3
WARM_UP_SHARE, LONGEST_WARM_UP = 0.1, 200.0
# The two trials of a pair take a step each. Pairs start this many steps apart.
SHORTEST_PERIOD, LONGEST_PERIOD = 2, 128
STEPS_PER_PERIOD = 16


def horizon(age: Tensor, length: Tensor) -> Tensor:
    """H, the number of steps over which noise adds up."""
    return backend.maximum(
        backend.minimum(age, OLD), backend.maximum(_trusted(length), SHORTEST_HORIZON)
    )


def boldness(age: Tensor, length: Tensor) -> Tensor:
    """From 0, at which the prior is a bound, to 1, at which it is none."""
    return backend.minimum(age / (BOLDNESS_SHARE * _trusted(length)), 1)


def _trusted(length: Tensor) -> Tensor:
    known = backend.minimum(length, LONGEST_TRUSTED_LENGTH)
    return where(length > 0, known, LONGEST_TRUSTED_LENGTH)


def warm_up(steps_taken: Tensor, length: Tensor) -> Tensor:
    """The share of its size that a step gets while the estimates rest on few trials."""
    span = backend.minimum(
        WARM_UP_SHARE * where(length > 0, length, ASSUMED_LENGTH), LONGEST_WARM_UP
    )
    return backend.minimum((steps_taken + 1) / span, 1)


def decay(position: Tensor, length: Tensor, local_phase_start: float) -> Tensor:
    """1 in the global phase, then linear to 0 at the end. Later steps are as small as the last."""
    span = backend.maximum((1 - local_phase_start) * length, 1)
    linear = backend.minimum(backend.maximum(length - position, 1) / span, 1)
    if local_phase_start == 0:
        return where(length > 0, linear, 1 / (1 + position / ASSUMED_LENGTH))
    return where(length > 0, linear, 1)


def period(steps_taken: Tensor) -> Tensor:
    """The steps from one pair of trials to the next. Curvature changes fastest at the start."""
    growing = steps_taken // STEPS_PER_PERIOD
    return backend.minimum(backend.maximum(growing, SHORTEST_PERIOD), LONGEST_PERIOD)
