"""Our extension of the paper's method, with momentum and diagonal scaling."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras

from keras_adasgd import backend, keras_private, vectors
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.objective.line import Direction, Line, constrained
from keras_adasgd.optimizers import options
from keras_adasgd.optimizers.base import Step, TrialOptimizer
from keras_adasgd.rules import agreement, moments, pacing
from keras_adasgd.rules.bounds import Bounds
from keras_adasgd.rules.health import Outcome
from keras_adasgd.rules.smoothing import smooth


class _Gradient(NamedTuple):
    """A batch's gradient after clipping, and how it enters the moments."""

    parts: vectors.Vector
    first_weight: Tensor
    second_weight: Tensor
    epsilon: Tensor

    def mean(self, index: int, old: Tensor) -> Tensor:
        """The new m of one variable."""
        return _blended(old, self.parts[index], self.first_weight)

    def mean_square(self, index: int, old: Tensor) -> Tensor:
        """The new v of one variable."""
        square = vectors.mapped(lambda g: g * g, self.parts[index])
        return _blended(old, square, self.second_weight)

    def divided(self, part: vectors.Part, mean_square: Tensor) -> vectors.Part:
        """P times a part."""
        root = backend.sqrt(vectors.matching(part, mean_square))
        return vectors.mapped(lambda x: x / (root + backend.cast(self.epsilon, root.dtype)), part)


class _Plan(NamedTuple):
    """A step as it stands before its trial, if it has one, and after it."""

    own_trial_due: Tensor
    shared_trial_due: Tensor
    state: agreement.State
    step_size: Tensor
    rejected: Tensor
    visible: Tensor
    noisy: Tensor


@keras.saving.register_keras_serializable(package="keras_adasgd")
class AdaAdam(TrialOptimizer):
    """Adam that measures its own step size. The one to choose for neural networks.

    Now and then a step along the scaled gradient is tried on its own batch and on the next. The
    more the two agree on its curvature, the longer the steps that momentum can take. A guard keeps
    the step size small beside the weights, and it falls to 0 towards the end of the run. This rule
    is not in the paper of Köhne, Kreis, Schiela and Herzog, whose trials it uses.

    ```python
    model.compile(optimizer=AdaAdam(), loss="mse")
    model.fit(x, y, epochs=10)
    ```

    Args:
        learning_rate: Only the first guess of the initial search. Defaults to 0.001.
        smoothing_exponent: η in the discount factor γ_k = 1 − k^−η of the curvatures and of the
            squared gradients, in [0.5, 1). Defaults to 0.8.
        shrink_factor: η_α, by which the line search shrinks a trial, in (0, 1). Defaults to 0.5.
        local_phase_start: The share of the run after which the step size falls linearly to 0.
            0 means from the start, and 1 means never. Defaults to 0.6.
        total_steps: The length of the run. Defaults to None, which takes it from `fit`. Outside
            `fit` there is then no local phase, unless `local_phase_start` is 0.
        min_learning_rate: A lower bound on the step size. Defaults to None.
        max_learning_rate: An upper bound on the step size. Defaults to None.
        **kwargs: The options of `keras.optimizers.Optimizer`, but for
            `gradient_accumulation_steps`. `weight_decay` is decoupled, as in `AdamW`.
    """

    def __init__(
        self,
        learning_rate: float = 0.001,
        *,
        smoothing_exponent: float = 0.8,
        shrink_factor: float = 0.5,
        local_phase_start: float = 0.6,
        total_steps: int | None = None,
        min_learning_rate: float | None = None,
        max_learning_rate: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            learning_rate=learning_rate,
            smoothing_exponent=smoothing_exponent,
            shrink_factor=shrink_factor,
            local_phase_start=local_phase_start,
            total_steps=total_steps,
            min_learning_rate=min_learning_rate,
            max_learning_rate=max_learning_rate,
            **kwargs,
        )

    def _initial_state(self, step_size: float) -> agreement.State:
        return agreement.State(curvature=1 / step_size)

    def _add_slots(self, variables: Sequence[Variable]) -> None:
        self._means = self._wide_slots(variables, "mean")
        self._mean_squares = self._wide_slots(variables, "mean_square")
        self._directions = self._wide_slots(variables, "direction")

    def _describe(self, state: agreement.State) -> dict[str, float]:
        return {"curvature": state.curvature, "squared_gradient_norm": state.squared_gradient_norm}

    def _update(self, step: Step, state: agreement.State) -> tuple[agreement.State, Outcome]:
        state, gradient, fresh = self._admit(step, state)
        state = state._replace(unwarmed=where(step.restart | fresh, step.written, state.unwarmed))
        self._add_to_moments(step, gradient)

        step_size = self._step_size(step, state, step.position)
        asked = step.honoured(where(fresh, 0, step_size))
        own = step.usable & ((state.wait <= 0) | agreement.is_reckless(state, asked))
        shared = step.usable & state.paired & ~own
        no = backend.zeros_like(own)
        # A loop of one turn or none. Unlike a branch, it may sum over replicas, and XLA does not
        # copy the directions on the many steps that skip it.
        plan = backend.while_loop(
            lambda plan: plan.own_trial_due | plan.shared_trial_due,
            lambda plan: self._tried(step, gradient, plan, fresh, asked),
            _Plan(own, shared, state, step_size, rejected=no, visible=no, noisy=no),
            assigned=[self._directions[slot] for slot in step.slots],
        )

        taken = step.honoured(plan.step_size)
        self._move(step, gradient, taken, plan.rejected)
        state = agreement.advance(plan.state, where(plan.rejected, 0, taken), own)
        return state, Outcome(
            used=step.usable,
            rejected=plan.rejected,
            visible=plan.visible,
            noisy=plan.noisy,
            step_size=plan.step_size,
            next_step_size=self._step_size(step, state, step.position + 1),
        )

    def _tried(
        self, step: Step, gradient: _Gradient, plan: _Plan, fresh: Tensor, asked: Tensor
    ) -> _Plan:
        """Make the trial that is due, after a search if `fresh`, and learn from it."""
        own, state = plan.own_trial_due, plan.state
        direction, weight_size = self._direction(step, state, gradient, own)
        state = state._replace(direction_norm=direction.squared_norm)
        line = Line(step.batch, direction)
        # The user's bounds are on the step, and a trial is not one.
        searches = fresh & (direction.squared_norm > 0)
        found = line.search(searches, 1 / state.curvature, self._shrink_factor, Bounds())
        state = state._replace(curvature=where(fresh, 1 / found.step_size, state.curvature))
        trial, _ = line.trial(where(own, agreement.trial_size(state, asked), state.trial_size))
        state = agreement.seeded(state, fresh, trial, weight_size)

        step_size = self._step_size(step, state, step.position)
        taken = step.honoured(step_size)
        # A step that the user's bound keeps short enough is not blamed for a longer trial.
        excused = (taken >= self._bounds.upper) & trial.finite & (taken * trial.curvature <= 1)

        exponent = self._smoothing_exponent
        after_own = agreement.observe_own(state, trial, weight_size, exponent, self._shrink_factor)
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

    def _admit(
        self, step: Step, state: agreement.State
    ) -> tuple[agreement.State, _Gradient, Tensor]:
        """Clip and weigh the gradient. Also returns whether everything starts anew with it."""
        batch, squared_norm = step.batch, step.squared_norm
        parts = options.clipped(self, batch.gradients, squared_norm)
        if options.clips(self):
            squared_norm = vectors.squared_norm(parts, batch.dtype)
        fresh = step.usable & agreement.is_fresh(state, step.restart, squared_norm)
        state = agreement.restarted(state, step.restart, fresh)

        second_weight = agreement.second_weight(state, self._smoothing_exponent)
        mean_squared_norm = smooth(state.squared_gradient_norm, squared_norm, second_weight)
        gradient = _Gradient(
            [vectors.mapped(vectors.widened, part) for part in parts],
            agreement.first_weight(state),
            second_weight,
            moments.epsilon(mean_squared_norm, _entries(batch.weights)),
        )
        return state._replace(squared_gradient_norm=mean_squared_norm), gradient, fresh

    def _add_to_moments(self, step: Step, gradient: _Gradient) -> None:
        count = len(step.slots)
        slots = [
            moment[slot] for moment in (self._means, self._mean_squares) for slot in step.slots
        ]

        def new(index: int) -> Tensor:
            blend = gradient.mean if index < count else gradient.mean_square
            return blend(index % count, backend.read(slots[index]))

        backend.assign_if(step.usable, slots, new)

    def _direction(
        self, step: Step, state: agreement.State, gradient: _Gradient, own: Tensor
    ) -> tuple[Direction, Tensor]:
        """The direction to try and the weights' size. Only an own trial renews them."""
        batch = step.batch
        slots = [self._directions[slot] for slot in step.slots]

        def new(index: int) -> Tensor:
            # This choice changes nothing. It keeps XLA from moving the work out of the loop.
            mean_square = where(own, backend.read(self._mean_squares[step.slots[index]]), 1)
            return vectors.dense(gradient.divided(gradient.parts[index], mean_square), mean_square)

        backend.assign_if(own, slots, new)
        parts = [backend.read(slot) for slot in slots]
        slope = vectors.inner(batch.gradients, parts, batch.dtype)

        def of_own() -> tuple[Tensor, Tensor]:
            clips = options.clips(self)
            norm = vectors.inner(gradient.parts, parts, batch.dtype) if clips else slope
            mean_square = vectors.squared_norm(batch.weights, batch.dtype) / _entries(parts)
            return norm, backend.sqrt(mean_square)

        norm, size = backend.cond(own, of_own, lambda: (state.direction_norm, state.weight_size))
        return Direction(parts, slope, norm), size

    def _step_size(self, step: Step, state: agreement.State, position: Tensor) -> Tensor:
        position, length, steps = (
            backend.cast(n, step.batch.dtype) for n in (position, step.length, state.steps)
        )
        decay = pacing.decay(position, length, self._plan.local_phase_start)
        warm_up = where(state.unwarmed, 1, pacing.warm_up(steps, length))
        size = self._bounds.clip(agreement.step_size(state, length) * decay)
        # Exactly the floor means a stall, which a warm-up below it is not. `honoured` clips again.
        return where(size > self._bounds.lower, size * warm_up, size)

    def _move(self, step: Step, gradient: _Gradient, step_size: Tensor, rejected: Tensor) -> None:
        batch = step.batch
        of_mean, of_newest = (
            -step_size * share for share in (1 - moments.NEWEST_SHARE, moments.NEWEST_SHARE)
        )

        def moved(index: int) -> Tensor:
            slot, variable, weight = step.slots[index], batch.variables[index], batch.weights[index]
            pull = vectors.added(
                vectors.scaled(backend.read(self._means[slot]), of_mean),
                vectors.scaled(gradient.parts[index], of_newest),
            )
            change = gradient.divided(pull, backend.read(self._mean_squares[slot]))
            if self.weight_decay and keras_private.uses_weight_decay(self, variable):
                change = vectors.added(
                    change, vectors.scaled(weight, -step_size * self.weight_decay)
                )
            return constrained(variable, vectors.added(weight, change))

        backend.assign_if(step.usable & ~rejected, batch.variables, moved)


def _blended(old: Tensor, part: vectors.Part, weight: Tensor) -> Tensor:
    return vectors.added(vectors.scaled(old, 1 - weight), vectors.scaled(part, weight))


def _entries(tensors: Sequence[Tensor]) -> int:
    return sum(math.prod(tensor.shape) for tensor in tensors)


def _chosen(condition: Tensor, a: agreement.State, b: agreement.State) -> agreement.State:
    return agreement.State(
        *(x if x is y else where(condition, x, y) for x, y in zip(a, b, strict=True))
    )
