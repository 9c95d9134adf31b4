"""What the script says about the step size: its `learning_rate`, and its bounds.

    step size = our own × learning_rate / the highest that it has been
    step size ≤ MOST_OVER_RATE × learning_rate, once the script has given or changed it

AdaSGD follows only the first line.
"""

from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where

# With 3, most of the development recipes end higher.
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
    step_size: Tensor = 0.0  # For the logs, or 0 before the first step.
    share: Tensor = 1.0  # The last step's `learning_rate` over `highest`.
    highest: Tensor = 0.0  # The highest `learning_rate` of any step, or 0 before the first.
    changed: Tensor = 0.0  # 1 once a step has found another rate than the default.
    longest: Tensor = 0.0  # The run's limit on a step at a share of 1.


def observed(state: State, rate: Tensor, default: float | None, position: Tensor) -> State:
    """Take in this step's `learning_rate`. `default` is None if the script gave a rate."""
    rate = where(rate > FLOOR, rate, FLOOR)
    first = rate / where(state.share > 0, state.share, 1)
    highest = where(state.highest > 0, backend.maximum(state.highest, rate), first)
    return state._replace(
        share=rate / highest,
        highest=highest,
        changed=state.changed if default is None else where(rate == default, state.changed, 1),
        longest=backend.maximum(where(position > 0, state.longest, 0), MOST_OVER_RATE * highest),
    )


def limit(state: State, default: float | None) -> Tensor:
    """The longest step that the script's rate allows."""
    longest = state.share * state.longest
    return longest if default is None else where(state.changed == 0, CEILING, longest)
