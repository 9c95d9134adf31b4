"""What the script says about the step size: its `learning_rate`, and its bounds.

    step size = our own × learning_rate / the highest that it has been
    step size ≤ MOST_OVER_RATE × learning_rate, once the script has given or changed it

AdaSGD follows only the first line.
"""

from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

MOST_OVER_RATE = 10.0
# Without the user's bounds, these keep a step size and its reciprocal finite in float32.
FLOOR, CEILING = 1e-30, 1e30


@dataclass(frozen=True)
class Bounds:
    lower: float = FLOOR
    upper: float = CEILING

    def clip(self, step_size: Tensor) -> Tensor:
        return backend.minimum(backend.maximum(step_size, self.lower), self.upper)


class State(NamedTuple):
    shown: Tensor = 0.0  # The step size for the logs, or 0 before the first step.
    share: Tensor = 1.0  # The last step's `learning_rate` over `highest`.
    highest: Tensor = 0.0  # The highest `learning_rate` of any step.
    changed: Tensor = 0.0  # 1 once a step has found another rate than the default.
    # Earlier releases kept a rate that was set as a factor on the step size, and as a ceiling on
    # it. Only their files give these two fields other values.
    factor: Tensor = 1.0
    ceiling: Tensor = 0.0


def observed(state: State, rate: Tensor, default: float | None, restart: Tensor) -> State:
    """Take in this step's `learning_rate`. `default` is None if the script gave a rate."""
    rate = where(rate > FLOOR, rate, FLOOR)
    highest = backend.maximum(state.highest, rate)
    return state._replace(
        share=rate / highest,
        highest=highest,
        changed=state.changed if default is None else where(rate == default, state.changed, 1),
        # A factor that was relative to a final decay's tiny steps must not blow up the next run.
        factor=where(restart, backend.minimum(state.factor, 1), state.factor),
    )


def multiplier(state: State) -> Tensor:
    return state.factor * state.share


def limit(state: State, default: float | None, unlimited: Tensor) -> Tensor:
    """The longest step that the script's rate allows."""
    is_free = unlimited if default is None else unlimited | (state.changed == 0)
    return where(is_free, CEILING, MOST_OVER_RATE * state.share * state.highest)


def under_ceiling(state: State, step_size: Tensor) -> Tensor:
    return where(state.ceiling > 0, backend.minimum(step_size, state.ceiling), step_size)
