"""Keeps the state of the step size, and turns each gradient into the scalars of an update."""

from collections.abc import Sequence
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.adaadam import migration, step_size
from keras_adasgd.adaadam.adam_arguments import AdamArguments
from keras_adasgd.adaadam.moments import Update
from keras_adasgd.adaadam.sizes import SAMPLE, Sampler
from keras_adasgd.adaadam.step_size import Observation, Tensors
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.backend import computed_once as once
from keras_adasgd.common import keras_private, vectors, written_rate
from keras_adasgd.common.record import Record, clear
from keras_adasgd.common.status import Before, Status

# A new run keeps v if the squared gradient norm is within these factors of its mean.
SAME_SCALE = 1e-6, 900.0
# If all weights are zero, their size is taken to be this many times the guess.
SIZE_PER_GUESS = 100.0
# A step size below this share of the weights' size hardly moves them.
CRAWL = 1e-4


class State(NamedTuple):
    """`migration.CELLS` gives each field's place in the saved record."""

    squared_gradient_norm: Tensor = 0.0  # Smoothed like v.
    typical_size: Tensor = 0.0
    age: Tensor = 0  # The gradients in v. A second run on the same weights counts on.
    steps: Tensor = 0  # The steps of this run.
    unwarmed: Tensor = False  # A written rate has ended this run's warm-up.


class Rates(NamedTuple):
    """The step sizes of a typical kernel.

    Attributes:
        taken: The size of this step, or 0 if none is taken.
        next_own: The rule's size for the next step, before any schedule or written rate.
        written: The state of written rates after this step.
    """

    taken: Tensor
    next_own: Tensor
    written: written_rate.State
    crawling: Tensor


class Rule:
    """Its variables come in two parts, since the moments lie between them in the saved format."""

    def __init__(self, status: Status, variables: Sequence[Variable], given: AdamArguments) -> None:
        self._status, self._weights, self._given = status, list(variables), given
        self._dtype = vectors.wide_dtype(variables)
        self._sampler = Sampler(variables, SIZE_PER_GUESS * status.settings.first_step_size)
        self.record = Record(status.optimizer, "rule", State(), self._dtype, migration.CELLS)
        self._traced = backend.traced_if_eager(self._advance)

    def add_vectors(self, optimizer: keras.Optimizer) -> None:
        count = len(self._weights)
        shapes = Tensors((count, SAMPLE), *[(count,)] * 4)
        self._vectors = [
            optimizer.add_variable(shape, dtype=self._dtype, name=f"tensor_{name}")
            for name, shape in shapes._asdict().items()
        ]

    def forget(self) -> None:
        self.record.write_on_host(State())
        clear(self._vectors)

    def advance(
        self, seen: Observation, squared_norm: Tensor, before: Before, ready: Tensor
    ) -> tuple[Update, Rates]:
        """Update the rule from the gradients if they are `ready`, and return the step's scalars."""
        # A Keras scope would not see the assignments inside a `tf.function`.
        advance = self._traced if keras_private.open_scope() is None else self._advance
        return advance(seen, squared_norm, before, ready)

    def _advance(
        self, seen: Observation, squared_norm: Tensor, before: Before, ready: Tensor
    ) -> tuple[Update, Rates]:
        status, sampler, settings = self._status, self._sampler, self._status.settings
        given = self._given
        state = self.record.parsed(iter(self.record.cells()))
        # If a new run has gradients of another scale, its first batch only clears the moments.
        lowest, highest = (factor * state.squared_gradient_norm for factor in SAME_SCALE)
        other_scale = (squared_norm < lowest) | (squared_norm > highest)
        clears = ready & before.restart & (state.age > 0) & other_scale
        stepped = once(ready & ~clears)
        steps = where(before.restart, 1, state.steps + 1)
        counts = settings.plan.length(before.run), before.run.position, steps, state.age + 1
        length, position, count, age = (backend.cast(n, self._dtype) for n in counts)

        old = Tensors._make(map(backend.snapshot, self._vectors))
        sizes, typical = map(once, sampler.sizes(seen.weights))
        is_first = before.restart | (state.typical_size == 0)  # As after a file of format 2.
        typical = step_size.size_of_run(state.typical_size, typical, is_first)
        tensors = step_size.started(old, is_first, seen, sizes)
        peak, multiples = step_size.peak(tensors, sampler, typical)
        tensors = step_size.observed(tensors, sampler, seen, count, age, length)
        next_peak, _ = step_size.peak(tensors, sampler, typical)
        settles = (length > 0) & ~before.run.is_game
        peak, next_peak = (step_size.cautious(rate, settles) for rate in (peak, next_peak))
        for variable, new, kept in zip(self._vectors, tensors, old, strict=True):
            variable.assign(where(stepped, new, kept))

        unwarmed = before.written.is_written | (state.unwarmed & ~before.restart)

        def scheduled(peak: Tensor, count: Tensor, position: Tensor) -> Tensor:
            if settings.shape:
                return settings.bounds.clip(peak)
            warm_up = where(unwarmed, 1, step_size.warm_up(count, length))
            decay = step_size.decay(position, length, settings.plan.local_phase_start)
            return settings.bounds.clip(peak) * warm_up * decay

        rate, written = status.step_size(before, scheduled(peak, count, position))
        weights = step_size.moment_weights(count, age, settles, settings.smoothing_exponent)
        first, second = given.moment_weights(weights, count, age)
        epsilons = step_size.epsilons(tensors, sampler)
        if given.epsilon is not None:
            epsilon = max(given.epsilon, step_size.LEAST_EPSILON) / backend.sqrt(given.bias(age))
            epsilons = backend.zeros_like(epsilons) + epsilon
        mean = (1 - second) * state.squared_gradient_norm + second * squared_norm
        new_state = State(mean, typical, where(clears, 0, state.age + 1), steps, unwarmed)
        self.record.write(new_state, only_if=ready)

        step_sizes = where(stepped, settings.bounds.clip(rate * multiples), 0)
        idle = backend.cast(clears, self._dtype)
        update = Update(
            stepped,
            first_weight=once(where(stepped, first, idle)),
            second_weight=once(where(stepped, second, idle)),
            step_sizes=backend.unstack(once(step_sizes)),
            epsilons=backend.unstack(once(where(stepped, epsilons, 1))),
            bias=once(given.bias(age)) if given.amsgrad else None,
            age=state.age,
            length=length,
            squared_norm=squared_norm,
        )
        crawling = (
            settings.bounds.clip(written_rate.step_size(written, rate, peak)) < CRAWL * typical
        )
        next_own = scheduled(next_peak, count + 1, position + 1)
        return update, Rates(once(where(stepped, rate, 0)), next_own, written, crawling)

    def observation(self, gradients: dict[int, vectors.Part], norms: Tensor) -> Observation:
        """Sample the weights and gradients. `gradients` and `norms` are indexed by slot."""
        sampler, weights = self._sampler, [backend.read(weight) for weight in self._weights]
        parts = [gradients.get(slot) for slot in range(len(weights))]
        slopes = [backend.zeros_like(norms[0])] * len(weights)
        for slot in sorted(sampler.slope_slots & gradients.keys()):
            slopes[slot] = vectors.inner([gradients[slot]], [weights[slot]], self._dtype)
        samples = sampler.sample(weights), sampler.sample(parts)
        return Observation(*map(once, (*samples, norms / sampler.entries, backend.stack(slopes))))
