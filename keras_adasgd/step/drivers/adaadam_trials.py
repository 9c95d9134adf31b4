"""AdaAdam's trials: a direction is tried on the batch that gave it, and again on the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.descents.base import Heading
from keras_adasgd.objective.batch_loss import BatchLoss
from keras_adasgd.objective.line import Direction, Line
from keras_adasgd.rules.adaadam import curvature
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.rules.bookkeeping.bounds import Bounds
from keras_adasgd.rules.paper import search
from keras_adasgd.rules.paper.trial import Trial
from keras_adasgd.step.drivers.base import Settings, Step

Fields = TypeVar("Fields", bound=tuple)


class Plan(NamedTuple):
    """A step as it stands before its trial, if it has one, and after it."""

    state: Any  # A `State`, or within the loop only those of its fields that a trial may change.
    step_size: Tensor
    rejected: Tensor
    noisy: Tensor


class _Due(NamedTuple):
    own: Tensor
    shared: Tensor
    plan: Plan


class _Turn(NamedTuple):
    """The tries of the initial search, if this is the first trial, and then the trial itself."""

    running: Tensor
    search: search.State
    trial: Trial
    direction_norm: Tensor


@dataclass(frozen=True)
class Trials:
    """Those of one step.

    Attributes:
        slots: They keep the direction from one batch to the next.
        first_step_size: Gives the size of the step that follows the search.
    """

    settings: Settings
    step: Step
    batch: BatchLoss
    heading: Heading
    slots: Sequence[Variable]
    first_step_size: Callable[[State], Tensor]

    def make_if_due(self, plan: Plan) -> Plan:
        step, state = self.step, plan.state
        asked = step.honoured(where(state.count == 0, 0, plan.step_size))
        due = state.waited >= backend.cast(state.wait, self.batch.dtype)
        due = due | curvature.is_reckless(state, asked, step.length)
        possible = step.usable & ~state.untried
        own = possible & due & (step.squared_norm > 0)
        no = backend.zeros_like(own)

        def turn(due: _Due) -> _Due:
            return _Due(no, no, _slim(self._made(due.own, _filled(due.plan, state), asked)))

        # A loop of one turn or none. Unlike a branch, it may sum over replicas, and XLA does not
        # copy the directions on the many steps that skip it.
        start = _Due(own, possible & state.paired & ~own, _slim(plan))
        done = backend.while_loop(lambda due: due.own | due.shared, turn, start, self.slots)
        return _filled(done.plan, state)

    def _made(self, own: Tensor, plan: Plan, asked: Tensor) -> Plan:
        """Make the trial, after a search if it is the first, and learn from it."""
        settings, first = self.settings, own & (plan.state.count == 0)
        state, trial, noisy = self._tried(plan.state, own, first, asked)
        state = curvature.seeded(state, first & ~state.untried, trial)

        exponent = settings.smoothing_exponent
        after_own = curvature.observe_own(state, trial, exponent, settings.shrink_factor)
        after = _chosen(own, after_own, curvature.observe_shared(state, trial, exponent))
        # Only the step that follows the search was not announced.
        size = where(first, self.first_step_size(state._replace(count=after.count)), plan.step_size)

        taken = self.step.honoured(size)
        # A step that the user's bound keeps short enough is not blamed for a longer trial.
        excused = (taken >= settings.bounds.upper) & trial.finite & (taken * trial.curvature <= 1)
        return Plan(after, size, own & ~trial.succeeded & ~excused & ~after.untried, noisy)

    def _tried(
        self, state: State, own: Tensor, first: Tensor, asked: Tensor
    ) -> tuple[State, Trial, Tensor]:
        """The search and the trial share a loop, so that the model is traced once for both."""
        step, bounds = self.step, Bounds()  # The user's are on the step, and a trial is not one.
        guess = bounds.clip(1 / state.curvature)
        in_place = all(variable.constraint is None for variable in self.batch.variables)

        def searched(tries: search.State, norm: Tensor) -> State:
            return curvature.searched(state, first, search.result(tries, guess), norm)

        def advance(turn: _Turn) -> _Turn:
            tries, direction = turn.search, self._direction(own & turn.running, state)
            now = searched(tries, direction.squared_norm)
            size = where(
                own, curvature.trial_size(now, asked, step.length, step.loss), now.trial_size
            )
            size = where(tries.running, search.next_try(tries), size)
            line = Line(self.batch, step.loss, direction)
            trial = line.trial_in_place(size, self.slots) if in_place else line.trial(size)[0]
            later = search.advance(tries, trial, self.settings.shrink_factor, bounds)
            tries, running = _chosen(tries.running, later, tries), tries.running
            return _Turn(running, tries, trial, direction.squared_norm)

        zero = backend.zeros_like(guess)
        blank = Trial._make([zero] * len(Trial._fields))
        start = _Turn(own | ~own, search.start(first, guess), blank, zero)
        end = backend.while_loop(lambda turn: turn.running, advance, start, self.slots)
        if in_place:
            self._restore_direction(end.trial.step_size)
        return searched(end.search, end.direction_norm), end.trial, end.search.noisy

    def _direction(self, own: Tensor, state: State) -> Direction:
        """The direction to try. Only an own trial renews it."""
        step, batch = self.step, self.batch

        def read(slot: Variable) -> Tensor:
            # This choice changes nothing. It keeps XLA from moving the work out of the loop.
            return where(own, backend.read(slot), 1)

        def new(index: int) -> Tensor:
            part = vectors.mapped(vectors.widened, self.heading.direction(index, read))
            return vectors.dense(part, backend.read(self.slots[index]))

        backend.assign_if(own, self.slots, new)
        parts = [backend.read(slot) for slot in self.slots]
        norm = slope = vectors.inner(batch.gradients, parts, batch.dtype)
        if step.is_altered:
            norm = vectors.inner(step.clipped, parts, batch.dtype)
        slope, norm = backend.fetched([slope, norm])
        return Direction(parts, slope, where(own, norm, state.direction_norm))

    def _restore_direction(self, size: Tensor) -> None:
        """From the point w − a d that the slots hold: as much of d as rounding let through."""
        factor = where(size > 0, 1 / size, 0)

        def direction(index: int) -> Tensor:
            weight = vectors.widened(self.batch.weights[index])
            return vectors.scaled(weight - backend.read(self.slots[index]), factor)

        backend.assign_in_turn(self.slots, direction)


def _chosen(condition: Tensor, a: Fields, b: Fields) -> Fields:
    return type(a)(*(x if x is y else where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _slim(plan: Plan) -> Plan:
    """Every step pays for each value that the loop carries, whether it turns or not."""
    return plan._replace(state={name: getattr(plan.state, name) for name in curvature.FIELDS})


def _filled(plan: Plan, state: State) -> Plan:
    return plan._replace(state=state._replace(**plan.state))
