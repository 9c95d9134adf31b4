"""Which variable holds what in each saved format, and how an earlier one becomes the current one.

Keras saves optimizer variables by position, and docs/how-it-works/code.md lists their order. A
record of scalars is a vector of CELLS cells, or two if it has both real numbers and counts. A field
that is added later takes a spare cell, and so reads as 0 from every older file. Never move a field,
and never reuse a cell.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import keras
import numpy as np

CURRENT = 5
CELLS = 32
# The variables that exist before `build`, and those that every built optimizer begins with.
EARLY, LEADING = 4, 9

Cells = Mapping[str, int]


def _cells(names: str) -> dict[str, int]:
    """Each field's cell, in the order of these names. A dash is a cell that was once in use."""
    return {name: cell for cell, name in enumerate(names.split()) if name != "-"}


RUN = _cells(
    """position length - - restart local - - first_epoch in_epoch earlier unlimited format batches
    watched"""
)
COUNTERS = _cells(
    """rejected non_finite - - overflows indefinite used skipped_in_a_row rejected_in_a_row
    most_rejected_in_a_row at_floor_in_a_row ever_visible noisy - - crawling_in_a_row flat_in_a_row
    - rejection_lead"""
)
# Only AdaSGD uses this record. The others keep its two variables for their positions.
OUTLIERS = _cells("gradient_peak jump_peak - last_loss - - - - pending_gradient pending_jump")
OUTLIERS |= _cells("batches in_a_row")
RATE = _cells("factor shown ceiling - - - - share highest changed")
SCALARS = {"squared_gradient_norm": 2, "typical_size": 17, "peak_norm": 18, "outliers": 24}
SCALARS |= {"highest_squared_norm": 31}
SCALARS |= _cells("age steps - - - - unwarmed")

# Cells of formats 1 to 3: the counts of skipped batches, and whether the model was taken for a GAN.
_SKIPPED, _IS_GAME = range(1, 6), 7
# Formats 1 and 2 end with this many samples.
_SAMPLES = 0, 3


def without_trials(
    saved: list[np.ndarray], fresh: list[np.ndarray], first: int, weights: int, of_keras: int
) -> list[np.ndarray]:
    """Drop the slots for trials and the samples of formats 1 and 2, if either fits `saved`.

    Args:
        fresh: Zeros for the variables that those formats lack, which then start anew.
        first: The number of variables before the slots for trials.
        of_keras: The number of Keras's averages and accumulators, which follow those slots.
    """
    after_trials = first + weights
    if len(saved) - after_trials - of_keras not in _SAMPLES:
        return saved
    return saved[:first] + saved[after_trials : after_trials + of_keras] + fresh


def upgraded(
    leading: Sequence[np.ndarray],
    script_rate: float,
    schedule: Callable[[int], float] | None,
    counters: Collection[str],
    *,
    is_adasgd: bool,
) -> list[np.ndarray]:
    """Give the leading variables of an earlier format their meaning in the current one.

    In formats 1 to 3, `learning_rate` held the next step size, and becomes the script's rate again.
    The run goes on at the step size that it had.

    Args:
        counters: The counters that this optimizer keeps.
    """
    values = [np.array(value) for value in leading]
    _, written, run, counts, _, _, rate, _, rule_counts = values
    earlier, run[RUN["format"]] = run[RUN["format"]], CURRENT
    if earlier == 4:
        return values
    run[RUN["unlimited"]] = run[RUN["position"]] > 0
    run[RUN["earlier"]] = 1000 * run[RUN["unlimited"]]  # No short run warmed up slowly.
    kept = [COUNTERS[name] for name in counters]
    counts[COUNTERS["used"]] += sum(counts[cell] for cell in _SKIPPED if cell not in kept)
    if rate[RATE["highest"]]:  # It has taken steps since TensorFlow restored it unseen.
        return values

    factor, shown, ceiling = (RATE[name] for name in ("factor", "shown", "ceiling"))
    if rate[shown] > 0 and written != rate[shown].astype(written.dtype):  # No step had used it yet.
        rate[factor] *= written / rate[shown]
        rate[shown], rate[ceiling] = written, 0 if run[RUN["local"]] else written
    rate[RATE["share"]] = 1
    if schedule:
        rate[RATE["highest"]] = _first_peak(schedule)
    if not is_adasgd:
        rate[factor] *= 0.5 if run[_IS_GAME] and run[RUN["length"]] else 1
        rule_counts[SCALARS["unwarmed"]] |= bool(schedule)
    values[1] = np.asarray(script_rate, written.dtype)
    return values


def _first_peak(schedule: Callable[[int], float]) -> float:
    """Return the height by which format 3 divided a schedule. Its files do not hold it."""

    def at(step: int) -> float:
        rate = schedule(keras.ops.convert_to_tensor(step, "int32"))
        return float(keras.ops.convert_to_numpy(rate))

    steps, place, highest = np.unique(np.geomspace(1, 1e8, 200).astype("int32") - 1), 0, 0.0
    for index, step in enumerate(steps[:-1]):
        if (rate := at(step)) > highest:
            place, highest = index, rate
        elif highest > 0 and rate != highest:
            break
    around = np.linspace(steps[max(place - 1, 0)], steps[place + 1], 21).astype("int32")
    return max(highest, *map(at, around))
