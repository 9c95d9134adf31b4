"""AdaAdam's step size: a prior from the weights' size, moved by what has been measured.

docs/adaadam.md gives the formula and the reason for each part.
"""

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.adaadam import curvature, gradients, pacing
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.rules.bookkeeping.bounds import Bounds

# The exponent with which a measurement counts against the prior. Each can be off a hundredfold.
TRUST = 1 / 3
# The curvature is trusted beyond that as the batches' agreement on it, to this power, nears 1.
AGREEMENT_POWER = 4
# The guard: over a run, noise may carry a weight so many times the weights' size.
WANDER = 4.0
# Without trials, this share of the distance stands in for the curvature's step size.
DISTANCE_SHARE = 0.5
# The weights' size counts as at most so many times what it was at the start.
GROWTH = 1e6


@backend.traced_once
def peak(state: State, length: Tensor, tried: Tensor) -> Tensor:
    """The step size before warm-up and decay, in a run of this length, or of 0 if unknown.

    Args:
        tried: The curvatures are there, and can be trusted.
    """
    age = backend.cast(state.age, length.dtype) + 1
    even = unit(state, length)
    prior = even * gradients.evenness(state) ** TRUST

    measured = where(
        tried, curvature.step_size(state, length), DISTANCE_SHARE * gradients.distance(state)
    )
    agreed = where(tried, curvature.agreement(state), 0) ** AGREEMENT_POWER
    size = prior * (measured / prior) ** (TRUST + (1 - TRUST) * agreed)
    size = backend.minimum(size, WANDER * even)

    # The first steps see no rare class and no sharpening, so going past the prior takes time.
    earned = prior * (size / prior) ** pacing.boldness(age, length)
    return Bounds().clip(backend.minimum(size, earned))


def announced(state: State) -> Tensor:
    """The peak that the last step left. A first step without a search goes the first distance."""
    return where(state.peak > 0, state.peak, gradients.distance(state))


def unit(state: State, length: Tensor) -> Tensor:
    """s/√H: the step size at which a run of pure noise carries each weight by their size s."""
    age = backend.cast(state.age, length.dtype) + 1
    # Noise makes the weights grow too, and a step size that followed that growth would feed it.
    # So growth counts only as far as it outruns a random walk of the steps taken.
    outrun = backend.sqrt(backend.maximum(state.weight_size**2 - 2 * state.squared_steps, 0))
    size = backend.minimum(backend.maximum(state.first_size, outrun), GROWTH * state.first_size)
    return size / backend.sqrt(pacing.horizon(age, length))


@backend.traced_once
def paced(
    state: State, position: Tensor, length: Tensor, local_phase_start: float, bounds: Bounds
) -> Tensor:
    """The size of the step at this position of the run."""
    position, steps = (backend.cast(n, length.dtype) for n in (position, state.steps))
    size = bounds.clip(state.peak * pacing.decay(position, length, local_phase_start))
    warm_up = where(state.unwarmed, 1, pacing.warm_up(steps, length))
    # Exactly the floor means a stall, which a warm-up below it is not. The engine clips again.
    return where(size > bounds.lower, size * warm_up, size)
