"""Three departures from the paper. Each is inactive until the run shows that it is going wrong.

Memorizing: a step of 1/L almost fits a tiny batch exactly, and is so long that units die. Every
trial succeeds, and yet the loss of the next batch does not fall. A quadratic loss has no units that
could die.

Leaps: where a rare batch carries most of the gradient, the other batches set a step size at which
that one would replace the weights. Its trial is either rejected, so that it is never learned from,
or accepted, which kills units. A quadratic loss is exempt from this too.

Coarse rounding: hardware may round more than the dtype says. Steps are then rejected however short
they are, and the noise passes for curvature.
"""

from keras_adasgd import backend
from keras_adasgd.adasgd.line import Line
from keras_adasgd.adasgd.rule import State
from keras_adasgd.adasgd.smoothing import smooth
from keras_adasgd.adasgd.trial import Trial
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core.rate import Bounds

# The run is memorizing if, within WATCHED steps, the steps have lowered their own batches' losses
# by GAINS times the loss in total, and the loss has not fallen.
WATCHED, GAINS = 50, 3.0
# The weight of a batch in the latest level of the loss.
LATEST_WEIGHT = 0.2
# Once it is memorizing, no step may predict a decrease of more than this share of the loss.
PROMISE = 0.4
# A batch whose ‖f′‖² is above HEAVY times its mean moves the weights by at most LEAP of their norm.
HEAVY, LEAP = 10.0, 0.3
# REJECTIONS rejected steps in a row are blamed on rounding if the last one raised the loss by
# EXCESS times its predicted decrease.
REJECTIONS, EXCESS = 3, 2.0
# Once rounding has been measured, each step that it hides lowers L by this factor.
RELIEF = 0.99


def against_leaps(state: State, line: Line, squared_norm: Tensor, step_size: Tensor) -> State:
    """Amend the state before a trial of this step size.

    L rises as α falls. Otherwise the usual batches would soon have longer steps than the rare
    ones again, and the model would learn too little of those.
    """
    heavy = (state.count > 0) & (squared_norm > HEAVY * state.squared_gradient_norm)
    heavy = heavy & (state.gained >= 0)  # It is -1 for a quadratic or negative loss.
    leap = step_size * backend.if_needed(heavy, line.relative_length, backend.zeros_like(step_size))
    too_far = heavy & (leap > LEAP) & backend.isfinite(leap)
    shorter = state.step_size * LEAP / backend.maximum(leap, LEAP)
    return state._replace(
        step_size=where(too_far, shorter, state.step_size),
        curvature=where(too_far, backend.maximum(state.curvature, 1 / shorter), state.curvature),
    )


@backend.traced_if_eager
def advance(state: State, trial: Trial, parabolic: Tensor, bounds: Bounds) -> State:
    """Amend the state that the paper's rule has left after this trial.

    `parabolic` says that this step's initial search has found the loss to be quadratic.
    """
    state = state._replace(gained=where(parabolic, -1, state.gained))  # That ends the watch.
    state = _against_rounding(_against_memorizing(state, trial), trial)
    return state._replace(step_size=bounds.clip(state.step_size))


def _against_memorizing(state: State, trial: Trial) -> State:
    weight = 1 / backend.cast(backend.minimum(state.watched + 1, WATCHED), trial.loss.dtype)
    first = where(state.watched == 0, trial.loss, state.first_loss)
    level = smooth(state.level, trial.loss, weight)
    latest = smooth(state.latest_level, trial.loss, backend.maximum(weight, LATEST_WEIGHT))
    watching = (state.watched < WATCHED) & (state.gained >= 0)
    gain = backend.maximum(trial.loss - trial.trial_loss, 0)
    gained = state.gained + where(watching & trial.succeeded, gain, 0)
    # A loss that goes below zero does not say how much there is to gain.
    gained = where(trial.trial_loss < 0, -1, gained)
    in_vain = (gained > GAINS * level) & (latest > level) & (level > abs(first) / 2)
    memorizing = state.memorizing | (watching & in_vain)
    limit = PROMISE * level / state.squared_gradient_norm
    return state._replace(
        step_size=where(
            memorizing & (limit > 0), backend.minimum(state.step_size, limit), state.step_size
        ),
        first_loss=first,
        level=level,
        latest_level=latest,
        gained=gained,
        watched=backend.minimum(state.watched + 1, WATCHED),
        memorizing=memorizing,
    )


def _against_rounding(state: State, trial: Trial) -> State:
    rejections = where(trial.succeeded, 0, state.rejections + 1)
    rise = trial.trial_loss - trial.loss
    is_noise = (rejections >= REJECTIONS) & (rise > EXCESS * trial.decrease) & trial.may_be_rounding
    rounding = where(is_noise, 2 * rise / abs(trial.loss), state.rounding)
    hidden = (rounding > 0) & (trial.decrease < trial.tolerance)
    # Steps below the rounding error measure no curvature, so they grow until one fails visibly.
    curvature = where(hidden, RELIEF * state.curvature, state.curvature)
    searched = (rounding > 0) & (rejections > 1)
    return state._replace(
        curvature=where(searched, backend.maximum(curvature, 1 / state.step_size), curvature),
        rejections=rejections,
        rounding=rounding,
    )
