"""Turns the counts of what went wrong into warnings that name the likely cause."""

from collections.abc import Iterable, Iterator

from keras_adasgd.common import counters, screening

# So many steps of the same trouble are a stall, not chance.
STALL = 20
# And so many make a trend.
TREND = 200
# The loss has risen if it is above its first level by so many times that, and fallen by this share.
RISE, FALL = 3.0, 0.1


class TrainingWarning(UserWarning):
    """Batches were skipped, or training is going wrong. An optimizer gives each kind once."""


def findings(
    state: counters.State, levels: screening.State, own: Iterable[tuple[str, str]]
) -> Iterator[tuple[str, str]]:
    """A kind and a message for everything that the user should know, the likeliest cause first."""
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
    if cause := _cause_of_stall(state):
        yield "unwell", f"has stalled: {cause}"
    yield from own
    if symptom := _symptom(state, levels):
        yield "unwell", symptom


def _symptom(state: counters.State, levels: screening.State) -> str | None:
    """The first sign that a run which does take steps is going wrong."""
    if state.saturated >= STALL or state.flat_in_a_row >= TREND:
        return (
            "finds no gradient in many batches. Unless they are fitted perfectly, the outputs have "
            "saturated or the units have died. Scale the inputs to about 1, give the loss logits "
            "with `from_logits=True`, or set a `max_learning_rate` below the logged rate."
        )
    rise, first = levels.level - levels.first_level, abs(levels.first_level)
    if rise > RISE * first and levels.batches >= TREND:
        return (
            "sees the training loss stay far above where it began. Unless its targets are meant to "
            "move, set a `max_learning_rate` of a tenth of the logged `learning_rate`. Give "
            "bootstrapped targets a target network."
        )
    if state.crawling_in_a_row >= TREND and rise > -FALL * first:
        return (
            "is crawling: its steps are tiny, and the loss has hardly fallen. Unless it is at its "
            "minimum, scale the inputs to about 1, and lift any bound or rate that you have set."
        )
    return None


def _cause_of_stall(state: counters.State) -> str | None:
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
    return None
