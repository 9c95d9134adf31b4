"""Turns the counts of what went wrong into warnings that name the likely cause."""

from collections.abc import Iterator

from keras_adasgd.rules.bookkeeping import health

# So many steps of the same trouble are a stall, not chance.
STALL = 20
# And so many make a trend.
TREND = 200

_REPLAY = (
    "The model or the loss draws random numbers that cannot be replayed, as `tf.random` and NumPy "
    "do. For sound trials, draw them from `keras.random` with a `keras.random.SeedGenerator`."
)


class TrainingWarning(UserWarning):
    """Batches were skipped, or training is going wrong. An optimizer gives each kind once."""


def findings(state: health.State) -> Iterator[tuple[str, str]]:
    """A kind and a message for everything that the user should know."""
    reasons = [
        f"{count} {reason}"
        for count, reason in (
            (state.non_finite, "with NaN or Inf in the loss, the gradient or a statistic"),
            (state.empty, "with a zero gradient or sample weights that are all zero"),
            (state.outliers, "far larger than the others, as one wrong value can make a batch"),
        )
        if count
    ]
    if reasons:
        yield (
            "skipped",
            f"skipped batches: {'; '.join(reasons)}. They changed no weight. Check the data. "
            "`optimizer.estimates.skipped_steps` keeps counting.",
        )
    if state.indefinite:
        yield (
            "indefinite",
            f"skipped {state.indefinite} batches on which ⟨f′, H⁻¹f′⟩ was not a positive number. "
            "If you gave a `preconditioner`, it is not positive definite: it must apply the "
            "inverse of a symmetric, positive definite H.",
        )
    if state.untried:
        yield "untried", f"goes on from gradients alone, since {_cause_of_distrust(state)}"
    if state.noisy and not state.untried:
        yield (
            "noisy",
            "got two different losses from the same batch at the same weights, so its trials "
            "measure noise and the step size may collapse. " + _REPLAY + " Or use AdaAdam.",
        )
    elif cause := _cause_of_stall(state):
        yield "unwell", f"has stalled: {cause}"
    elif symptom := _symptom(state):
        yield "unwell", symptom


def _cause_of_distrust(state: health.State) -> str:
    if state.noisy:
        return f"one batch gave two losses at the same weights. That is no fault. {_REPLAY}"
    return (
        "its trials do not follow the slope. That is no fault if the gradient is not that of the "
        "loss by design, as with gradient reversal or a surrogate, or if the loss is at its "
        "minimum. A huge constant in the loss has the same effect."
    )


def _symptom(state: health.State) -> str | None:
    """The first sign that a run which does take steps is going wrong."""
    if state.saturated >= STALL or state.flat_in_a_row >= TREND:
        return (
            "finds no gradient in many batches. Unless they are fitted perfectly, the outputs have "
            "saturated or the units have died. Scale the inputs to about 1, give the loss logits "
            "with `from_logits=True`, or set a `max_learning_rate` below the logged rate."
        )
    if state.risen_in_a_row >= TREND:
        return (
            "sees the training loss stay far above where it began. Unless its targets are meant to "
            "move, set a `max_learning_rate` of a tenth of the logged `learning_rate`. Give "
            "bootstrapped targets a target network."
        )
    if state.crawling_in_a_row >= TREND:
        return (
            "is crawling: its steps are tiny, and the loss has hardly fallen. Unless it is at its "
            "minimum, scale the inputs to about 1, and lift any bound or rate that you have set."
        )
    return None


def _cause_of_stall(state: health.State) -> str | None:
    if state.skipped_in_a_row >= STALL and state.skipped_in_a_row > state.overflows:
        return (
            f"the last {state.skipped_in_a_row} batches were all skipped. Unless the loss is at "
            "its minimum, look for NaN or Inf in the data and the weights, for a logarithm or a "
            "root of 0 in the loss, and for units that are all saturated."
        )
    if state.skipped_in_a_row >= 4 * STALL:
        return (
            "the gradient is NaN or Inf at every loss scale. Look for a root of 0 in the loss and "
            "for Inf in the data, or try `mixed_bfloat16`."
        )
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
