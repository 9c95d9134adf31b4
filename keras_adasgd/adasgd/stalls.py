"""Counts the trials that went wrong, and names the likely cause."""

from collections.abc import Iterator

from keras_adasgd import backend
from keras_adasgd.adasgd.trial import Trial
from keras_adasgd.backend import Tensor, where
from keras_adasgd.common.counters import State, counted, in_a_row
from keras_adasgd.common.diagnosis import STALL, TREND


@backend.traced_if_eager
def advance(
    state: State, trial: Trial, usable: Tensor, used: Tensor, noisy: Tensor, at_floor: Tensor
) -> State:
    """A usable batch is not used if its direction has no positive norm."""
    rejected = ~trial.succeeded
    series = in_a_row(state.rejected_in_a_row, rejected, used)
    lead = where(rejected, state.rejection_lead + 1, state.rejection_lead - 1)
    return state._replace(
        rejected=counted(state.rejected, used & rejected),
        indefinite=counted(state.indefinite, usable & ~used),
        rejected_in_a_row=series,
        most_rejected_in_a_row=backend.maximum(state.most_rejected_in_a_row, series),
        at_floor_in_a_row=in_a_row(state.at_floor_in_a_row, at_floor, used),
        ever_visible=where(used & (trial.decrease > trial.tolerance), 1, state.ever_visible),
        noisy=where(used & noisy, 1, state.noisy),
        rejection_lead=where(used, backend.maximum(lead, 0), state.rejection_lead),
    )


def findings(state: State) -> Iterator[tuple[str, str]]:
    if state.indefinite:
        yield (
            "indefinite",
            f"skipped {state.indefinite} batches on which ⟨f′, H⁻¹f′⟩ was not a positive number. "
            "If you gave a `preconditioner`, it is not positive definite: it must apply the "
            "inverse of a symmetric, positive definite H.",
        )
    if state.noisy:
        yield (
            "failing",
            "got two different losses from the same batch at the same weights, so its trials "
            "measure noise and the step size may collapse. The model or the loss draws random "
            "numbers that cannot be replayed, as `tf.random` and NumPy do. Draw them from "
            "`keras.random` with a `keras.random.SeedGenerator`, or use AdaAdam.",
        )
    elif cause := _cause_of_stall(state):
        yield "failing", f"has stalled: {cause}"


def _cause_of_stall(state: State) -> str | None:
    if state.most_rejected_in_a_row >= STALL:
        return (
            f"{state.most_rejected_in_a_row} steps in a row raised their batch's loss. Either "
            "`min_learning_rate` is too high, or the gradient is not that of the loss: look for "
            "`stop_gradient`, rounding or a custom gradient."
        )
    if state.rejection_lead >= TREND:
        return (
            "most of its steps are rejected. Unless the loss is at its minimum, it is rounded too "
            "coarsely to judge them. On a GPU, turn TF32 off, or use AdaAdam."
        )
    if state.at_floor_in_a_row >= STALL:
        return (
            "the step size is at its floor. Either `min_learning_rate` is too high, or the loss is "
            "extremely sharp: scale the inputs."
        )
    if state.used >= STALL and not state.ever_visible:
        return (
            "no step has been long enough to change the loss beyond its rounding error. Unless the "
            "loss is at its minimum, either the gradient is not that of the loss (`stop_gradient`, "
            "rounding, a custom gradient), or a large constant in the loss hides its changes."
        )
    return None
