"""What the engine tells a rule's driver about a step, and what it is told back."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from keras_adasgd import vectors
from keras_adasgd.backend import Tensor
from keras_adasgd.descents.base import Gradient, Heading
from keras_adasgd.objective.evidence import Evidence
from keras_adasgd.objective.line import Destination
from keras_adasgd.rules.bookkeeping.bounds import Bounds
from keras_adasgd.rules.bookkeeping.health import Outcome
from keras_adasgd.rules.bookkeeping.run import Plan
from keras_adasgd.step.record import Store

State = TypeVar("State", bound=tuple)


@dataclass(frozen=True)
class Settings:
    """The arguments that all our optimizers take, after their checks."""

    first_step_size: float
    smoothing_exponent: float
    shrink_factor: float
    bounds: Bounds
    plan: Plan


@dataclass(frozen=True)
class Step:
    """One batch, and where it stands.

    Attributes:
        slots: For each of `batch.variables`, its index in the lists of slots.
        clipped: `batch.gradients` after accumulation and clipping. Without them, that very list.
        squared_norm: Of `clipped`.
        loss: `batch.loss`, as the rules take their scalars.
        decays: For each of `batch.variables`, its weight decay, or 0.
        usable: If false, the batch may hold NaN, and no weight or slot may change.
        restart: The batch is usable, and the estimates must start anew with a search.
        trapped: The outputs are wrong and saturated, so no gradient leads back.
        position: The steps of this run so far. It may pass `length`.
        length: The steps of the whole run, or 0 if that is unknown, in `batch.dtype`.
        local: The step is in the local phase.
        written: A learning rate was written from outside for this step.
        honoured: Maps the rule's own step size to the one to take, given the bounds and any
            learning rate that was written from outside.
    """

    batch: Evidence
    slots: Sequence[int]
    clipped: vectors.Vector
    squared_norm: Tensor
    loss: Tensor
    decays: Sequence[float]
    usable: Tensor
    restart: Tensor
    trapped: Tensor
    position: Tensor
    length: Tensor
    local: Tensor
    written: Tensor
    honoured: Callable[[Tensor], Tensor]

    @property
    def is_altered(self) -> bool:
        return self.clipped is not self.batch.gradients


class Survey(NamedTuple):
    """What a driver measures of a batch before any scalar is known.

    Attributes:
        scalars: For the engine to fetch along with its own.
        kept: Anything else that `prepare` needs.
    """

    scalars: Sequence[Tensor] = ()
    kept: Any = None


class Decision(NamedTuple, Generic[State]):
    """The state is kept if the batch was used, and the destination if it was not rejected too."""

    state: State
    outcome: Outcome
    destination: Destination


class Driver(abc.ABC, Generic[State]):
    """Stands between a rule, which sees only scalars, and the batch.

    Attributes:
        needs_trials: It cannot step from gradients alone.
        has_momentum: A zero gradient is a step like any other.
    """

    needs_trials = True
    has_momentum = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The rule's record before the first step, as Python numbers."""

    def build(self, store: Store) -> None:
        """Make the slots that trials need. They follow the descent's."""

    def build_last(self, store: Store) -> None:
        """Make the variables that files of format 1 lack. All zeros must mean a new start."""

    def survey(self, batch: Evidence, slots: Sequence[int], clipped: vectors.Vector) -> Survey:
        """It changes nothing, since the batch may yet prove unusable."""
        return Survey()

    @abc.abstractmethod
    def prepare(self, step: Step, state: State, survey: Survey) -> tuple[State, Gradient]:
        """Restart if that is due, and give the gradient that the descent is to follow."""

    @abc.abstractmethod
    def decide(
        self, step: Step, state: State, gradient: Gradient, heading: Heading
    ) -> Decision[State]:
        """Make the trial that is due, and ask the rule how far to go."""

    @abc.abstractmethod
    def describe(self, state: State) -> dict[str, float]:
        """Those of the three estimates in `Estimates` that the rule has, by name."""

    def recover(self, step: Step, state: State) -> None:
        """Change the weights after the step, if gradients cannot lead them out of a trap."""

    def after_overwrite(self, state: State, overwritten: Tensor) -> State:
        """The state once `use_ema` may have replaced the weights."""
        return state
