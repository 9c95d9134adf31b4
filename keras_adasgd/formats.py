"""Which variable holds what in each saved format, and how an earlier one becomes the current one.

Keras saves optimizer variables by position, and docs/how-it-works/code.md lists their order. A
record of scalars is a vector of CELLS cells, or two if it has both real numbers and counts. A field
that is added later takes a spare cell, and so reads as 0 from every older file. Never move a field,
and never reuse a cell.
"""

import math
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Protocol

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import vectors
from keras_adasgd.core import rate, rule, schedule, sizes, step_size
from keras_adasgd.core.config import Config
from keras_adasgd.core.gains import Tensors

CURRENT = 5
CELLS = 32
# The variables that exist before `build`, and those that every built optimizer begins with.
EARLY, LEADING = 4, 9

Cells = Mapping[str, int]


def _cells(names: str) -> dict[str, int]:
    """Each field's cell, in the order of these names. A dash is a cell that was once in use."""
    return {name: cell for cell, name in enumerate(names.split()) if name != "-"}


RUN = _cells(
    """position length - - restart local - - first_epoch in_epoch earlier - format batches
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
RATE = _cells("- step_size - - - - - share highest changed longest")
SCALARS = {"squared_gradient_norm": 2, "typical_size": 17, "peak_norm": 18, "outliers": 24}
SCALARS |= {"untrained": 30, "highest_squared_norm": 31} | _cells("age steps")

# Cells of formats 1 to 3: the counts of skipped batches, and whether the model was taken for a GAN.
_SKIPPED, _IS_GAME = range(1, 6), 7
# Cells of formats 1 to 4. A rate that was set became a factor on the step size and a ceiling on
# it. A run from formats 1 to 3 had no limit from the script's rate, and with a schedule no warm-up.
_FACTOR, _CEILING, _UNLIMITED, _UNWARMED = 0, 2, 11, 6
# Formats 1 and 2 end with this many samples.
_SAMPLES = 0, 3


class Parts(NamedTuple):
    """Positions among the variables of AdaAdam or AdaSOAP. Keras's slots follow the first part.

    Attributes:
        fresh: The first values of the second part.
    """

    weights: int
    end_of_first: int
    start_of_second: int
    highest_rates: int
    fresh: list[np.ndarray]

    @property
    def end(self) -> int:
        return self.start_of_second + len(self.fresh)


def rearranged(saved: list[np.ndarray], parts: Parts, of_average: int) -> list[np.ndarray]:
    """Add the variables that formats 1 to 3 lack, and drop those that only they have."""
    weights, first, start, end, fresh = parts
    # Format 3 ends before the highest rates, unless an average follows.
    shapes = [value.shape for value in fresh[: end - start]]
    if len(saved) - end in (0, of_average) and [v.shape for v in saved[start:end]] == shapes:
        return saved[:end] + fresh[end - start :] + saved[end:]
    # Formats 1 and 2 have a slot for trials after the first part, and no second part.
    if len(saved) - weights - start not in _SAMPLES:
        return saved
    return saved[:first] + saved[first + weights : start + weights] + fresh


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """In formats 1 to 3, AdaAdam has `shrink_factor`, and its `learning_rate` was a guess."""
    config = dict(config)
    if config.pop("shrink_factor", None) and not isinstance(config["learning_rate"], dict):
        config["learning_rate"] = None
    return config


def matches_checksums(weights: list[np.ndarray], checksums: np.ndarray) -> np.ndarray:
    """An average of format 3 has no marks, but checksums of the weights while it is swapped in."""
    return np.array([zlib.crc32(weight.tobytes()) >> 1 for weight in weights]) == checksums


class Stored(Protocol):
    tensors: Tensors

    def read_rule(self) -> rule.State: ...


def upgrade(
    optimizer: keras.Optimizer,
    first_rate: float,
    script_schedule: Callable[[int], float] | None,
    counters: Collection[str],
    own_rule: tuple[Stored, Config] | None,
) -> None:
    """Convert the state in the variables, so that a run goes on at the step size that it had.

    Args:
        counters: The counters that this optimizer keeps.
        own_rule: The state and the settings of AdaAdam or AdaSOAP, or None for AdaSGD.
    """
    variables = optimizer.variables[:LEADING]
    values = [np.array(variable.numpy()) for variable in variables]
    _, _, run, _, _, _, script, reals, counts = values
    if run[RUN["format"]] < 4:
        _to_format_4(values, first_rate, script_schedule, counters, is_adasgd=not own_rule)
    factor, ceiling = float(script[_FACTOR]) or 1.0, float(script[_CEILING])
    # A lowered rate becomes a share of a higher one. The rule's own step takes in a raised one.
    script[RATE["share"]] *= min(factor, 1)
    script[RATE["highest"]] /= min(factor, 1)
    own_factor = 1 if run[RUN["restart"]] else max(factor, 1)
    script[RATE["longest"]] = rate.CEILING * run[_UNLIMITED]
    if own_rule:
        _fill_run(run, reals, counts, *own_rule)
    run[RUN["format"]], run[_UNLIMITED], script[[_FACTOR, _CEILING]] = CURRENT, 0, 0
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)

    if ceiling > 0 and not run[RUN["restart"]]:
        step = _next_step(optimizer, *own_rule) if own_rule else script[RATE["share"]] * reals[0]
        own_factor = min(own_factor, ceiling / step) if step > 0 else own_factor
    reals[SCALARS["typical_size"] if own_rule else 0] *= own_factor
    variables[LEADING - 2].assign(reals)
    if own_rule:
        (each := own_rule[0].tensors.sizes).assign(own_factor * each.numpy())


def _fill_run(
    run: np.ndarray, reals: np.ndarray, counts: np.ndarray, stored: Stored, config: Config
) -> None:
    """Before format 4, every model counted as trained."""
    share = sizes.untrained_share(stored.read_rule().tensors.start, config.layout)
    reals[SCALARS["untrained"]] = 0 if run[_UNLIMITED] else float(share)
    if counts[_UNWARMED]:
        constants, length = config.constants, config.plan.total_steps or run[RUN["length"]]
        warm_up = constants.warm_up_share * min(length or constants.usual_run, constants.long_run)
        counts[SCALARS["steps"]] = max(counts[SCALARS["steps"]], math.ceil(warm_up))
    counts[_UNWARMED] = 0


def _next_step(optimizer: keras.Optimizer, stored: Stored, config: Config) -> float:
    """A typical kernel's, before the limit that the script's rate sets."""
    run, script, scalars, tensors, _ = stored.read_rule()
    if not scalars.typical_size:  # Formats 1 and 2 have no sizes.
        return 0
    now = backend.maybe_numpy(vectors.scalar(optimizer.learning_rate, config.layout.dtype))
    script = rate.observed(script, now, config.default_rate, run.position)
    script = script._replace(longest=rate.CEILING)
    clock = schedule.clock(run, scalars.steps + 1, scalars.age + 1, config)
    known = tensors, scalars.typical_size, scalars.untrained
    return float(step_size.step_sizes(*known, script, clock, config)[0])


def _to_format_4(
    values: list[np.ndarray],
    first_rate: float,
    script_schedule: Callable[[int], float] | None,
    counters: Collection[str],
    *,
    is_adasgd: bool,
) -> None:
    """In formats 1 to 3, `learning_rate` held the next step size, and not the script's rate."""
    _, written, run, counts, _, _, script, _, rule_counts = values
    run[_UNLIMITED] = run[RUN["position"]] > 0
    run[RUN["earlier"]] = 1000 * run[_UNLIMITED]  # No short run warmed up slowly.
    kept = [COUNTERS[name] for name in counters]
    counts[COUNTERS["used"]] += sum(counts[cell] for cell in _SKIPPED if cell not in kept)
    if script[RATE["highest"]]:  # It has taken steps since TensorFlow restored it unseen.
        return

    step = script[RATE["step_size"]]
    if step > 0 and written != step.astype(written.dtype):  # No step had used it yet.
        script[_FACTOR] *= written / step
        script[RATE["step_size"]], script[_CEILING] = written, 0 if run[RUN["local"]] else written
    script[RATE["share"]] = 1
    if script_schedule:
        script[RATE["highest"]] = _first_peak(script_schedule)
    if not is_adasgd:
        script[_FACTOR] *= 0.5 if run[_IS_GAME] and run[RUN["length"]] else 1
        rule_counts[_UNWARMED] |= bool(script_schedule)
    values[1] = np.asarray(first_rate, written.dtype)


def _first_peak(rate_at: Callable[[int], float]) -> float:
    """Return the height by which format 3 divided a schedule. Its files do not hold it."""

    def at(step: int) -> float:
        value = rate_at(keras.ops.convert_to_tensor(step, "int32"))
        return float(keras.ops.convert_to_numpy(value))

    steps, place, highest = np.unique(np.geomspace(1, 1e8, 200).astype("int32") - 1), 0, 0.0
    for index, step in enumerate(steps[:-1]):
        if (value := at(step)) > highest:
            place, highest = index, value
        elif highest > 0 and value != highest:
            break
    around = np.linspace(steps[max(place - 1, 0)], steps[place + 1], 21).astype("int32")
    return max(highest, *map(at, around))
