"""What the gradients alone say: how far there is to go, and how alike the batches are.

The distance is that of Prodigy (Mishchenko and Defazio, arXiv 2306.06101). On a convex loss,
Σ c ⟨g, w₀ − w⟩ ≤ ‖Σ c g‖₁ ‖w₀ − w*‖∞ for any weights c ≥ 0, here D² and a slow fading.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.rules.paper.smoothing import smooth

# D starts at this share of the weights' size.
FIRST_DISTANCE = 1e-3
# The share of the sums that a step keeps. It is √β₂, as in Prodigy.
FADING = 0.9995
# The weight of a new norm in the typical one, and the least share of the mean it counts as.
TYPICAL_WEIGHT, LEAST_EVENNESS = 0.1, 0.03
# The weight of a new cosine in ρ. A short stretch of steady descent should not cost the momentum.
COHERENCE_WEIGHT = 0.01


class Travel(NamedTuple):
    """One gradient g against the way that the weights have come.

    Attributes:
        pull: ⟨g, w₀ − w⟩, positive if it points on.
        total: ‖s‖₁, where s is the fading sum of the gradients, this one included.
    """

    pull: Tensor
    total: Tensor


@backend.traced_if_eager
def observe(state: State, travel: Travel, squared_norm: Tensor) -> State:
    # The sums are kept in units of D², so that they cannot underflow.
    before = distance(state)
    pull = state.carry * state.pull + travel.pull
    after = backend.maximum(before, where(travel.total > 0, pull / travel.total, 0))

    norm = backend.sqrt(
        backend.maximum(squared_norm, LEAST_EVENNESS**2 * state.squared_gradient_norm)
    )
    typical = state.typical_norm ** (1 - TYPICAL_WEIGHT) * norm**TYPICAL_WEIGHT
    return state._replace(
        distance=after,
        pull=pull,
        carry=FADING * (before / after) ** 2,
        typical_norm=where(typical > 0, typical, norm),
    )


def distance(state: State) -> Tensor:
    """D, a lower bound on how far some weight was from a minimizer."""
    return backend.maximum(state.distance, FIRST_DISTANCE * state.first_size)


def evenness(state: State) -> Tensor:
    """The typical gradient's norm over the root mean square, at most 1.

    It is small where a rare class brings a few huge gradients, and where outputs are saturating.
    """
    ratio = state.typical_norm / backend.sqrt(state.squared_gradient_norm)
    return where((state.typical_norm > 0) & (ratio < 1), ratio, 1)


def cohere(state: State, cosine: Tensor) -> State:
    """Take in the cosine between this gradient and the one before."""
    return state._replace(coherence=smooth(state.coherence, cosine, COHERENCE_WEIGHT))


def least_share(state: State) -> Tensor:
    """The least weight of a new gradient in the momentum: the share ρ² that the last one foretold.

    Where gradients agree there is little noise to average out, and momentum only lags. In a game,
    whose gradients turn slowly, that lag drives the players apart.
    """
    return backend.maximum(state.coherence, 0) ** 2
