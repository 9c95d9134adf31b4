"""AdaAdam's evidence: every gradient, and now and then a pair of trials along one direction."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from keras_adasgd import backend, keras_private, vectors
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.descents.base import Gradient, Heading
from keras_adasgd.descents.odometer import Odometer, Sample
from keras_adasgd.objective.batch_loss import BatchLoss
from keras_adasgd.objective.evidence import Evidence
from keras_adasgd.objective.line import Destination, constrained
from keras_adasgd.rules.adaadam import gradients, moments, step_size
from keras_adasgd.rules.adaadam.state import State, admitted, advance
from keras_adasgd.rules.bookkeeping.health import Outcome
from keras_adasgd.step.drivers.adaadam_trials import Plan, Trials
from keras_adasgd.step.drivers.base import Decision, Driver, Step, Survey
from keras_adasgd.step.record import Store

# A step size below this share of the weights' size moves next to nothing.
CRAWL = 5e-4
# Leaving a trap shrinks all weights alike, so that the product of the kernels keeps this share.
RETREAT = 0.25
# Weights below this share of their first size are not what saturates, and shrink no further.
LEAST_SIZE = 0.5


class _Sampled(NamedTuple):
    """The odometer's sample, and without trials the unit vector of its gradient."""

    sample: Sample
    unit: Tensor | None = None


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

    def survey(self, batch: Evidence, slots: Sequence[int], clipped: vectors.Vector) -> Survey:
        sample = self._odometer.sample(slots, batch.weights, clipped)
        scalars = [sample.size, sample.pull, sample.total]
        if isinstance(batch, BatchLoss):
            return Survey(scalars, _Sampled(sample))
        unit, cosine = self._odometer.turn(sample)
        return Survey([*scalars, cosine], _Sampled(sample, unit))

    def prepare(self, step: Step, state: State, survey: Survey) -> tuple[State, Gradient]:
        settings, odometer = self.settings, self._odometer
        size, pull, total, *cosine = survey.scalars
        sampled: _Sampled = survey.kept
        state = admitted(
            state,
            step.restart,
            step.written,
            step.squared_norm,
            size,
            settings.first_step_size,
            settings.smoothing_exponent,
        )
        anew = state.carry == 0
        travel = gradients.Travel(where(anew, 0, pull), total)
        state = gradients.observe(state, travel, step.squared_norm)
        odometer.advance(sampled.sample, anew, state.carry, step.usable)
        weight = moments.first_weight(state.steps, step.length)
        if sampled.unit is not None:
            odometer.keep(sampled.unit, step.usable)
            state = gradients.cohere(state, *cosine)
            weight = backend.maximum(weight, gradients.least_share(state))
        return state, Gradient(
            parts=step.clipped,
            slots=step.slots,
            usable=step.usable,
            share=weight,
            age=state.age,
            typical_squared_norm=state.squared_gradient_norm,
            targets=_targets(step),
        )

    def decide(
        self, step: Step, state: State, gradient: Gradient, heading: Heading
    ) -> Decision[State]:
        # What this gradient has taught counts from the next step on, whose size is announced.
        state = state._replace(peak=step_size.announced(state))
        no = backend.zeros_like(step.usable)
        plan = Plan(state, self._paced(step, state, step.position), no, no)
        if isinstance(step.batch, BatchLoss):
            slots = [self._directions[slot] for slot in step.slots]
            first = functools.partial(self._first_step_size, step)
            plan = Trials(self.settings, step, step.batch, heading, slots, first).make_if_due(plan)

        taken = where(plan.rejected, 0, step.honoured(plan.step_size))
        state = advance(plan.state, taken)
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

    def _first_step_size(self, step: Step, state: State) -> Tensor:
        return self._paced(step, state._replace(peak=self._peak(step, state)), step.position)


def _targets(step: Step) -> list[Variable | None]:
    # A scope would not see a change that is made in place.
    if keras_private.open_scope() is not None:
        return []
    pairs = zip(step.batch.variables, step.decays, strict=True)
    return [None if decay or v.constraint is not None else v for v, decay in pairs]


def _destination(step: Step, heading: Heading, size: Tensor) -> Destination:
    """That of the weights which the descent does not move by itself."""
    batch, change_of, done = step.batch, heading.changes(size), heading.move_in_place(size)
    others = [index for index in range(len(batch.variables)) if index not in done]

    def moved(place: int) -> Tensor:
        index = others[place]
        weight, change = batch.weights[index], change_of(index)
        if decay := step.decays[index]:
            change = vectors.added(vectors.scaled(weight, -size * decay), change)
        return constrained(batch.variables[index], vectors.added(weight, change))

    return Destination([batch.variables[index] for index in others], moved)
