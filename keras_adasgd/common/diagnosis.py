"""Turns the counts of what went wrong into warnings that name the likely cause."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from keras_adasgd.common import counters, screening

# The same problem in this many steps counts as a stall.
STALL = 20
# A milder sign must last for this many steps before it is reported.
TREND = 200
# The loss has risen if it exceeds its first level by RISE times that level. It has fallen if it is
# below that level by the share FALL.
RISE, FALL = 2.0, 0.1
# The predictions ignore the targets if there are at least LEAST_PAIRS recent pairs of examples, and
# their net agreement is at most the share LEAST_AGREEMENT.
LEAST_PAIRS, LEAST_AGREEMENT = 300, 0.1
# A model may be slow to start, so that is reported only at the end of a run or after this many
# steps.
LONG_RUN = 1000
# We warn if the rate exceeds the user's by FAR_RATE, or if the total weight decay differs from the
# user's by FAR_DECAY.
FAR_RATE, FAR_DECAY = 10.0, 3.0
# The total decays must also differ by this much, which shrinks a weight by a quarter.
NOTABLE_DECAY = 0.3


class TrainingWarning(UserWarning):
    """The category of the warnings that batches were skipped or that training is going wrong.

    An optimizer gives each kind of warning once. It checks at the end of an epoch, after
    `train_on_batch`, and after an eager `minimize` or `apply`. On PyTorch with an accelerator,
    those two check only on every hundredth call. A compiled loop of your own reads nothing back to
    the host and cannot warn, so watch `optimizer.estimates` there.
    """


class Outside(NamedTuple):
    """What `fit` knows and the step does not.

    Attributes:
        losses: The logged loss of the first epoch and of the latest, as far as there are any.
        has_ended: The run is over.
    """

    losses: Sequence[float] = ()
    has_ended: bool = False


def findings(
    state: counters.State,
    levels: screening.State,
    own: Iterable[tuple[str, str]],
    outside: Outside,
    highest_rate: float,
) -> Iterator[tuple[str, str]]:
    """Yield a kind and a message for each problem, beginning with the likeliest cause."""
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
    if levels.scale_changed:
        yield (
            "scale",
            "has gone on to train on batches that are far larger than the earlier ones, since they "
            "kept coming. If they are corrupt, they have harmed the weights: mend the data, and go "
            "back to an earlier checkpoint.",
        )
    if cause := _cause_of_stall(state, levels.outliers_in_a_row):
        yield "failing", f"has stalled: {cause}"
    yield from own
    if symptom := _symptom(state, levels, outside, highest_rate):
        yield "failing", symptom


def _symptom(
    state: counters.State, levels: screening.State, outside: Outside, highest_rate: float
) -> str | None:
    """Describe the first sign of trouble in a run that does take steps, if there is one."""
    lower = f"`max_learning_rate={highest_rate / 10:.1g}`" if highest_rate else "a lower rate"
    if state.saturated >= STALL or state.flat_in_a_row >= TREND:
        return (
            "finds no gradient in many batches. Unless they are fitted perfectly, the outputs have "
            "saturated or the units have died. Scale the inputs to about 1, give the loss logits "
            "with `from_logits=True`, or set a `max_learning_rate` below the logged rate."
        )
    start, now = levels.first_level, levels.level
    if start == now == 0 and outside.losses:  # The step was given gradients, and no loss.
        start, now = outside.losses[0], outside.losses[-1]
    rise, first = now - start, abs(start)
    if rise > RISE * first and levels.batches >= 2 * screening.FIRST_BATCHES:
        return (
            "sees the training loss stay far above where it began. Unless its targets are meant to "
            f"move, start again with {lower}. Give bootstrapped targets a target network."
        )
    if state.crawling_in_a_row >= TREND and rise > -FALL * first:
        return (
            "is crawling: its steps are tiny, and the loss has hardly fallen. Unless it is at its "
            "minimum, scale the inputs to about 1, and lift any bound or rate that you have set."
        )
    ignores = levels.pairs >= LEAST_PAIRS and abs(levels.agreeing) <= LEAST_AGREEMENT * levels.pairs
    if ignores and state.used >= (2 * STALL if outside.has_ended else LONG_RUN):
        return (
            "finds that the model's answers follow the targets no better than a constant answer "
            "would. If the inputs do predict them, the model has collapsed: start again from its "
            f"first weights with {lower}, and scale the inputs to about 1."
        )
    return None


def about_given_rate(highest: float, given: float) -> Iterator[tuple[str, str]]:
    if highest > FAR_RATE * given:
        yield (
            "above",
            f"has taken steps of {highest:.2g}, far above the `learning_rate` of {given:.2g}, "
            "which is only a guess. To keep below it, as for pretrained weights, give "
            f"`max_learning_rate={given:.2g}`. Else leave `learning_rate` out.",
        )


def about_weight_decay(
    decay: float, total: float, guess: float, steps: float
) -> Iterator[tuple[str, str]]:
    """`total` is the sum of the step sizes, and `guess` the rate that the script had."""
    usual = guess * steps
    low, high = sorted([total, usual])
    if low > 0 and high > FAR_DECAY * low and decay * (high - low) > NOTABLE_DECAY:
        yield (
            "decay",
            f"has decayed the weights {total / usual:.2g} times as much as the same `weight_decay` "
            f"would at a learning rate of {guess:.2g}, since it is multiplied by the step size. "
            f"If it was chosen for that rate, give `weight_decay={decay * usual / total:.2g}`.",
        )


def _cause_of_stall(state: counters.State, outliers: int) -> str | None:
    """Say why all batches are skipped. Outliers do not count, since their series always ends."""
    if state.skipped_in_a_row - outliers >= STALL and state.skipped_in_a_row > state.overflows:
        return (
            f"the last {state.skipped_in_a_row} batches were all skipped. Unless the loss is at "
            "its minimum, look for NaN or Inf in the data and the weights, for a logarithm or a "
            "root of 0 in the loss, and for units that are all saturated."
        )
    if state.skipped_in_a_row - outliers >= 4 * STALL:
        return (
            "the gradient is NaN or Inf at every loss scale. Look for a root of 0 in the loss and "
            "for Inf in the data, or try `mixed_bfloat16`."
        )
    return None
