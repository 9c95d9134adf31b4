"""How fast AdaSOAP's second moments may forget. Their bases move, so they cannot remember long."""

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.rules.adaadam import moments
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.rules.paper.smoothing import smooth

# The weight of a new gradient, at the full pace.
RECENT_WEIGHT = 0.05
# Where the gradient comes in bursts of more than so many times its mean square, memory lengthens.
MILD_SURPRISE = 3.0


@backend.traced_if_eager
def observe(state: State, squared_norm: Tensor, smoothing_exponent: float) -> State:
    weight = moments.second_weight(state.age, squared_norm.dtype, smoothing_exponent)
    weight = backend.maximum(weight, RECENT_WEIGHT)
    recent = smooth(state.recent_squared_norm, squared_norm, weight)
    excess = where(recent > 0, squared_norm / recent, 0)
    surprise = smooth(state.surprise, excess, weight * excess)
    return state._replace(recent_squared_norm=recent, surprise=surprise)


@backend.traced_if_eager
def haste(state: State, length: Tensor) -> Tensor:
    """The share of its full pace at which the memory may forget.

    To forget between two batches of a rare class would give the many without it steps as long as
    theirs. And with no final decay, only a long memory lets the steps shrink with the gradients.
    """
    return where(length > 0, MILD_SURPRISE / backend.maximum(state.surprise, MILD_SURPRISE), 0)
