"""AdaAdam's evidence: every gradient, and now and then a pair of trials along one direction."""

from typing import Any, NamedTuple

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.descents.base import Gradient, Heading
from keras_adasgd.descents.odometer import Odometer
from keras_adasgd.objective.batch_loss import BatchLoss
from keras_adasgd.objective.line import Destination, Direction, Line, constrained
from keras_adasgd.rules.adaadam import curvature, gradients, moments, step_size
from keras_adasgd.rules.adaadam.state import State, admitted, advance
from keras_adasgd.rules.bookkeeping.bounds import Bounds
from keras_adasgd.rules.bookkeeping.health import Outcome
from keras_adasgd.step.drivers.base import Decision, Driver, Step
from keras_adasgd.step.record import Store

# A step size below this share of the weights' size moves next to nothing.
CRAWL = 5e-4
# Leaving a trap shrinks all weights alike, so that the product of the kernels keeps this share.
RETREAT = 0.25
# Weights below this share of their first size are not what saturates, and shrink no further.
LEAST_SIZE = 0.5


class _Plan(NamedTuple):
    """A step as it stands before its trial, if it has one, and after it."""

    own_trial_due: Tensor
    shared_trial_due: Tensor
    state: Any  # A `State`, or within the loop only those of its fields that a trial may change.
    step_size: Tensor
    rejected: Tensor
    noisy: Tensor


class AdaAdamDriver(Driver[State]):
    """Weight decay is decoupled, as in AdamW."""

    needs_trials = False
    has_momentum = True

    def initial_state(self) -> State:
        return State(curvature=1 / self.settings.first_step_size)

    def build(self, store: Store) -> None:
        self._directions = store.slots("direction")

    def build_last(self, store: Store) -> None:
        self._odometer = Odometer(store)

    def prepare(self, step: Step, state: State) -> tuple[State, Gradient]:
        settings = self.settings
        sample = self._odometer.sample(step.slots, step.batch.weights, step.clipped)
        state = admitted(
            state,
            step.restart,
            step.written,
            step.squared_norm,
            sample.size,
            settings.first_step_size,
            settings.smoothing_exponent,
        )
        travel = gradients.Travel(*self._odometer.advance(sample, state.carry, step.usable))
        state = gradients.observe(state, travel, step.squared_norm)
        weight = moments.first_weight(state.steps, step.length)
        if not isinstance(step.batch, BatchLoss):
            state = gradients.cohere(state, self._odometer.turn(sample, step.usable))
            weight = backend.maximum(weight, gradients.least_share(state))
        typical = state.squared_gradient_norm
        return state, Gradient(step.clipped, step.slots, step.usable, weight, state.age, typical)

    def decide(
        self, step: Step, state: State, gradient: Gradient, heading: Heading
    ) -> Decision[State]:
        # What this gradient has taught counts from the next step on, whose size is announced.
        state = state._replace(peak=step_size.announced(state))
        no = backend.zeros_like(step.usable)
        plan = _Plan(no, no, state, self._paced(step, state, step.position), no, no)
        if isinstance(step.batch, BatchLoss):
            plan = self._with_trial(step, step.batch, heading, plan)

        taken = step.honoured(plan.step_size)
        state = advance(plan.state, where(plan.rejected, 0, taken))
        state = state._replace(peak=self._peak(step, state))
        outcome = Outcome(
            used=step.usable,
            rejected=plan.rejected,
            visible=~no,
            noisy=plan.noisy,
            untried=state.untried,
            crawling=step.honoured(state.peak) < CRAWL * state.first_size,
            step_size=plan.step_size,
            next_step_size=self._paced(step, state, step.position + 1),
        )
        return Decision(state, outcome, _destination(step, heading, taken))

    def recover(self, step: Step, state: State) -> None:
        """Smaller weights bring saturated outputs back to where they have a gradient."""
        if isinstance(step.batch, BatchLoss):
            variables = step.batch.variables
            kept = RETREAT ** (1 / max(sum(len(v.shape) > 1 for v in variables), 1))
            backend.assign_if(
                step.trapped & (state.weight_size > LEAST_SIZE * state.first_size),
                variables,
                lambda i: constrained(variables[i], kept * backend.read(variables[i])),
            )

    def describe(self, state: State) -> dict[str, float]:
        described = {"squared_gradient_norm": state.squared_gradient_norm}
        return described | (
            {"curvature": state.curvature} if state.count and not state.untried else {}
        )

    def _peak(self, step: Step, state: State) -> Tensor:
        tried = (state.count > 0) & ~state.untried & isinstance(step.batch, BatchLoss)
        return step_size.peak(state, step.length, tried)

    def _paced(self, step: Step, state: State, position: Tensor) -> Tensor:
        start, bounds = self.settings.plan.local_phase_start, self.settings.bounds
        return step_size.paced(state, position, step.length, start, bounds)

    def _with_trial(self, step: Step, batch: BatchLoss, heading: Heading, plan: _Plan) -> _Plan:
        state = plan.state
        asked = step.honoured(where(state.count == 0, 0, plan.step_size))
        due = state.waited >= backend.cast(state.wait, batch.dtype)
        due = due | curvature.is_reckless(state, asked, step.length)
        possible = step.usable & ~state.untried
        own = possible & due & (step.squared_norm > 0)
        shared = possible & state.paired & ~own
        # A loop of one turn or none. Unlike a branch, it may sum over replicas, and XLA does not
        # copy the directions on the many steps that skip it.
        done = backend.while_loop(
            lambda plan: plan.own_trial_due | plan.shared_trial_due,
            lambda plan: _slim(self._tried(step, batch, heading, _filled(plan, state), asked)),
            _slim(plan._replace(own_trial_due=own, shared_trial_due=shared)),
            assigned=[self._directions[slot] for slot in step.slots],
        )
        return _filled(done, state)

    def _tried(
        self, step: Step, batch: BatchLoss, heading: Heading, plan: _Plan, asked: Tensor
    ) -> _Plan:
        """Make the trial that is due, after a search if it is the first, and learn from it."""
        settings, own, state = self.settings, plan.own_trial_due, plan.state
        direction = self._direction(step, state, heading, own)
        line = Line(batch, direction)
        first = own & (state.count == 0)
        # The user's bounds are on the step, and a trial is not one.
        found = line.search(first, 1 / state.curvature, settings.shrink_factor, Bounds())
        untried = first & (found.noisy | found.blind)
        state = state._replace(
            curvature=where(first, 1 / found.step_size, state.curvature),
            direction_norm=direction.squared_norm,
            doubts=where(first, 0, state.doubts),
            untried=untried,
        )
        size = where(
            own, curvature.trial_size(state, asked, step.length, batch.loss), state.trial_size
        )
        trial, _ = line.trial(size)
        state = curvature.seeded(state, first & ~untried, trial)

        exponent = settings.smoothing_exponent
        after_own = curvature.observe_own(state, trial, exponent, settings.shrink_factor)
        after = _chosen(own, after_own, curvature.observe_shared(state, trial, exponent))
        # Only the step that follows the search was not announced.
        searched = state._replace(count=after.count)
        searched = searched._replace(peak=self._peak(step, searched))
        size = where(first, self._paced(step, searched, step.position), plan.step_size)

        taken = step.honoured(size)
        # A step that the user's bound keeps short enough is not blamed for a longer trial.
        excused = (taken >= settings.bounds.upper) & trial.finite & (taken * trial.curvature <= 1)
        rejected = own & ~trial.succeeded & ~excused & ~after.untried
        no = backend.zeros_like(own)
        return _Plan(no, no, after, size, rejected, found.noisy)

    def _direction(self, step: Step, state: State, heading: Heading, own: Tensor) -> Direction:
        """The direction to try. Only an own trial renews it."""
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
        norm = slope = vectors.inner(batch.gradients, parts, batch.dtype)
        if step.is_altered:
            norm = vectors.inner(step.clipped, parts, batch.dtype)
        return Direction(parts, slope, where(own, norm, state.direction_norm))


def _destination(step: Step, heading: Heading, size: Tensor) -> Destination:
    batch, change_of = step.batch, heading.changes(size)

    def moved(index: int) -> Tensor:
        weight, change = batch.weights[index], change_of(index)
        if decay := step.decays[index]:
            change = vectors.added(vectors.scaled(weight, -size * decay), change)
        return constrained(batch.variables[index], vectors.added(weight, change))

    return Destination(batch.variables, moved)


def _chosen(condition: Tensor, a: State, b: State) -> State:
    return State(*(x if x is y else where(condition, x, y) for x, y in zip(a, b, strict=True)))


def _slim(plan: _Plan) -> _Plan:
    """Every step pays for each value that the loop carries, whether it turns or not."""
    return plan._replace(state={name: getattr(plan.state, name) for name in curvature.FIELDS})


def _filled(plan: _Plan, state: State) -> _Plan:
    return plan._replace(state=state._replace(**plan.state))
