"""AdaAdam's trials: now and then one direction is tried on its own batch and on the next."""

from typing import NamedTuple

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.descents.base import AddSlots, Gradient, Heading
from keras_adasgd.objective.line import Destination, Direction, Line, constrained
from keras_adasgd.rules.adaadam import agreement, moments, pacing
from keras_adasgd.rules.adaadam.agreement import State
from keras_adasgd.rules.bookkeeping.bounds import Bounds
from keras_adasgd.rules.bookkeeping.health import Outcome
from keras_adasgd.rules.paper.smoothing import smooth
from keras_adasgd.step.drivers.base import Decision, Driver, Step


class _Plan(NamedTuple):
    """A step as it stands before its trial, if it has one, and after it."""

    own_trial_due: Tensor
    shared_trial_due: Tensor
    state: State
    step_size: Tensor
    rejected: Tensor
    visible: Tensor
    noisy: Tensor


class AgreementDriver(Driver[State]):
    """Weight decay is decoupled, as in AdamW."""

    def initial_state(self) -> State:
        return State(curvature=1 / self.settings.first_step_size)

    def build(self, add_slots: AddSlots) -> None:
        self._directions = add_slots("direction")

    def prepare(self, step: Step, state: State) -> tuple[State, Gradient]:
        fresh = step.usable & agreement.is_fresh(state, step.restart, step.squared_norm)
        state = agreement.restarted(state, step.restart, fresh)
        weight = moments.second_weight(
            state.age, step.batch.dtype, self.settings.smoothing_exponent
        )
        state = state._replace(
            squared_gradient_norm=smooth(state.squared_gradient_norm, step.squared_norm, weight),
            unwarmed=where(step.restart | fresh, step.written, state.unwarmed),
        )
        typical = state.squared_gradient_norm
        return state, Gradient(
            step.clipped, step.slots, step.usable, state.steps, state.age, typical
        )

    def decide(
        self, step: Step, state: State, gradient: Gradient, heading: Heading
    ) -> Decision[State]:
        fresh = step.usable & (state.age == 0)
        step_size = self._step_size(step, state, step.position)
        asked = step.honoured(where(fresh, 0, step_size))
        own = step.usable & ((state.wait <= 0) | agreement.is_reckless(state, asked))
        shared = step.usable & state.paired & ~own
        no = backend.zeros_like(own)
        # A loop of one turn or none. Unlike a branch, it may sum over replicas, and XLA does not
        # copy the directions on the many steps that skip it.
        plan = backend.while_loop(
            lambda plan: plan.own_trial_due | plan.shared_trial_due,
            lambda plan: self._tried(step, heading, plan, fresh, asked),
            _Plan(own, shared, state, step_size, rejected=no, visible=no, noisy=no),
            assigned=[self._directions[slot] for slot in step.slots],
        )

        taken = step.honoured(plan.step_size)
        state = agreement.advance(plan.state, where(plan.rejected, 0, taken), own)
        outcome = Outcome(
            used=step.usable,
            rejected=plan.rejected,
            visible=plan.visible,
            noisy=plan.noisy,
            step_size=plan.step_size,
            next_step_size=self._step_size(step, state, step.position + 1),
        )
        return Decision(state, outcome, _destination(step, heading, taken))

    def describe(self, state: State) -> dict[str, float]:
        return {"curvature": state.curvature, "squared_gradient_norm": state.squared_gradient_norm}

    def _tried(
        self, step: Step, heading: Heading, plan: _Plan, fresh: Tensor, asked: Tensor
    ) -> _Plan:
        """Make the trial that is due, after a search if `fresh`, and learn from it."""
        settings = self.settings
        own, state = plan.own_trial_due, plan.state
        direction, weight_size = self._direction(step, state, heading, own)
        state = state._replace(direction_norm=direction.squared_norm)
        line = Line(step.batch, direction)
        # The user's bounds are on the step, and a trial is not one.
        searches = fresh & (direction.squared_norm > 0)
        found = line.search(searches, 1 / state.curvature, settings.shrink_factor, Bounds())
        state = state._replace(curvature=where(fresh, 1 / found.step_size, state.curvature))
        trial, _ = line.trial(where(own, agreement.trial_size(state, asked), state.trial_size))
        state = agreement.seeded(state, fresh, trial, weight_size)

        step_size = self._step_size(step, state, step.position)
        taken = step.honoured(step_size)
        # A step that the user's bound keeps short enough is not blamed for a longer trial.
        excused = (taken >= settings.bounds.upper) & trial.finite & (taken * trial.curvature <= 1)

        exponent = settings.smoothing_exponent
        after_own = agreement.observe_own(
            state, trial, weight_size, exponent, settings.shrink_factor
        )
        after_shared = agreement.observe_shared(state, trial, exponent)
        no = backend.zeros_like(own)
        return _Plan(
            own_trial_due=no,
            shared_trial_due=no,
            state=_chosen(own, after_own, after_shared),
            step_size=step_size,
            rejected=own & ~trial.succeeded & ~excused,
            visible=own & (trial.decrease > trial.tolerance),
            noisy=found.noisy,
        )

    def _direction(
        self, step: Step, state: State, heading: Heading, own: Tensor
    ) -> tuple[Direction, Tensor]:
        """The direction to try and the weights' size. Only an own trial renews them."""
        batch = step.batch
        slots = [self._directions[slot] for slot in step.slots]

        def read(slot: Variable) -> Tensor:
            # This choice changes nothing. It keeps XLA from moving the work out of the loop.
            return where(own, backend.read(slot), 1)

        def new(index: int) -> Tensor:
            part = vectors.mapped(vectors.widened, heading.direction(index, read))
            return vectors.dense(part, backend.read(slots[index]))

        backend.assign_if(own, slots, new)
        parts = [backend.read(slot) for slot in slots]
        slope = vectors.inner(batch.gradients, parts, batch.dtype)

        def of_own() -> tuple[Tensor, Tensor]:
            norm = vectors.inner(step.clipped, parts, batch.dtype) if step.is_clipped else slope
            mean_square = vectors.squared_norm(batch.weights, batch.dtype) / vectors.entries(parts)
            return norm, backend.sqrt(mean_square)

        norm, size = backend.cond(own, of_own, lambda: (state.direction_norm, state.weight_size))
        return Direction(parts, slope, norm), size

    def _step_size(self, step: Step, state: State, position: Tensor) -> Tensor:
        bounds = self.settings.bounds
        position, length, steps = (
            backend.cast(n, step.batch.dtype) for n in (position, step.length, state.steps)
        )
        decay = pacing.decay(position, length, self.settings.plan.local_phase_start)
        warm_up = where(state.unwarmed, 1, pacing.warm_up(steps, length))
        size = bounds.clip(agreement.step_size(state, length) * decay)
        # Exactly the floor means a stall, which a warm-up below it is not. `honoured` clips again.
        return where(size > bounds.lower, size * warm_up, size)


def _destination(step: Step, heading: Heading, step_size: Tensor) -> Destination:
    batch, change_of = step.batch, heading.changes(step_size)

    def moved(index: int) -> Tensor:
        weight, change = batch.weights[index], change_of(index)
        if decay := step.decays[index]:
            change = vectors.added(vectors.scaled(weight, -step_size * decay), change)
        return constrained(batch.variables[index], vectors.added(weight, change))

    return Destination(batch.variables, moved)


def _chosen(condition: Tensor, a: State, b: State) -> State:
    return State(*(x if x is y else where(condition, x, y) for x, y in zip(a, b, strict=True)))
