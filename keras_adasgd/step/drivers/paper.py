"""The paper's trials: every step is tried, and a trial that succeeds is the step."""

from collections.abc import Sequence
from functools import partial

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor
from keras_adasgd.descents.base import Gradient, Heading
from keras_adasgd.objective.batch_loss import BatchLoss
from keras_adasgd.objective.line import Direction, Line
from keras_adasgd.rules.bookkeeping.health import Outcome
from keras_adasgd.rules.paper import rule, safeguards
from keras_adasgd.step.drivers.base import Decision, Driver, Settings, Step, Survey

# A step that promises less than this share of the loss moves next to nothing.
CRAWL = 1e-5


class PaperDriver(Driver[rule.State]):
    """Weight decay is the term ½λ‖w‖² in the objective that is tried."""

    def __init__(self, settings: Settings, *, safeguarded: bool = True) -> None:
        super().__init__(settings)
        self.safeguarded = safeguarded

    def initial_state(self) -> rule.State:
        step_size = self.settings.first_step_size
        return rule.State(step_size=step_size, curvature=1 / step_size)

    def prepare(self, step: Step, state: rule.State, survey: Survey) -> tuple[rule.State, Gradient]:
        # As in Keras, clipping comes first and leaves the decay alone.
        pull, squared_norm = step.clipped, step.squared_norm
        if any(step.decays):
            pull = _with_decay(step, pull)
            (squared_norm,) = backend.fetched([vectors.squared_norm(pull, step.batch.dtype)])
        count = backend.where(step.restart, 0, state.count)
        share = backend.constant(1, step.batch.dtype)
        return state, Gradient(pull, step.slots, step.usable, share, count, squared_norm)

    def decide(
        self, step: Step, state: rule.State, gradient: Gradient, heading: Heading
    ) -> Decision[rule.State]:
        settings = self.settings
        line, squared_norm = _line(step, gradient, heading, state.rounding)
        used = step.usable & (squared_norm > 0) & backend.isfinite(squared_norm)
        restart = step.restart & used

        found = line.search(
            restart, state.step_size, settings.shrink_factor, settings.bounds, wary=self.safeguarded
        )
        state = rule.restarted(state, restart, found.step_size)
        trial, destination = line.trial(step.honoured(state.step_size))

        constants = rule.Settings(
            settings.smoothing_exponent, settings.shrink_factor, settings.bounds
        )
        new_state = rule.advance(state, trial, step.local, constants)
        if self.safeguarded:
            new_state = safeguards.advance(new_state, trial, settings.bounds)
        outcome = Outcome(
            used=used,
            rejected=~trial.succeeded,
            visible=trial.decrease > trial.tolerance,
            noisy=found.noisy,
            untried=backend.zeros_like(used),
            crawling=trial.decrease < CRAWL * abs(trial.loss),
            step_size=state.step_size,
            next_step_size=new_state.step_size,
        )
        return Decision(new_state, outcome, destination)

    def describe(self, state: rule.State) -> dict[str, float]:
        names = ("curvature", "variance", "squared_gradient_norm")
        return {name: getattr(state, name) for name in names}

    def after_overwrite(self, state: rule.State, overwritten: Tensor) -> rule.State:
        return state._replace(last_step_size=backend.where(overwritten, 0, state.last_step_size))


def _line(
    step: Step, gradient: Gradient, heading: Heading, rounding: Tensor
) -> tuple[Line, Tensor]:
    """The line along H⁻¹f′, and that direction's squared norm."""
    batch = step.batch
    assert isinstance(batch, BatchLoss)
    parts = [heading.direction(index) for index in range(len(gradient.parts))]
    squared_norm = gradient.typical_squared_norm
    if any(part is not pull for part, pull in zip(parts, gradient.parts, strict=True)):
        squared_norm = vectors.inner(gradient.parts, parts, batch.dtype)
    derivative, slope = gradient.parts, squared_norm
    if step.is_altered:
        derivative = _with_decay(step, batch.gradients)
        slope = vectors.inner(derivative, parts, batch.dtype)
    slope, squared_norm = backend.fetched([slope, squared_norm])
    penalty = partial(_penalty, step) if any(step.decays) else None
    direction = Direction(parts, slope, squared_norm)
    return Line(batch, step.loss, direction, derivative, penalty, rounding), squared_norm


def _with_decay(step: Step, parts: vectors.Vector) -> vectors.Vector:
    return [
        vectors.added(decay * weight, part) if decay else part
        for part, weight, decay in zip(parts, step.batch.weights, step.decays, strict=True)
    ]


def _penalty(step: Step, weights: Sequence[Tensor]) -> Tensor:
    decayed = [weight for weight, decay in zip(weights, step.decays, strict=True) if decay]
    return max(step.decays) / 2 * vectors.squared_norm(decayed, step.batch.dtype)
