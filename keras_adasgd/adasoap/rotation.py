"""Adam's moments in the eigenbases of Shampoo's factors (Vyas et al., arXiv 2409.11321).

docs/how-it-works/adaadam.md says where this departs from their method, and why.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.adaadam.damping import shrunk
from keras_adasgd.adaadam.moments import Moments, Update
from keras_adasgd.adasoap.bases import Bases, improved
from keras_adasgd.backend import Shrink, Tensor, Variable, where
from keras_adasgd.common import vectors
from keras_adasgd.common.record import Record

# The lowest weight of a new gradient in the factors. v forgets as fast, because the bases move.
RECENT_WEIGHT = 0.05
# If the gradient comes in bursts of more than this many times its mean square, v remembers longer.
MILD_BURST = 3.0
# The factors settle as a run goes on. Each pair is a refresh period and the last step that uses it.
EARLY_PERIODS = (2, 2), (5, 15), (20, 400), (40, 800), (80, 1600)
LONGEST_PERIOD = 160


class Bursts(NamedTuple):
    recent_squared_norm: Tensor = 0.0
    burst: Tensor = 0.0  # How far those gradients exceeded that mean when they arrived.


def tempered(mean: Tensor, mean_square: Tensor, epsilon: Tensor) -> Tensor:
    """m over r^¾, where r = √v + ε, scaled to the length that it would have over r.

    Dividing by r would give the few directions that carry most of the gradient no more of the step
    than any other. Undoing the effects of unscaled inputs then takes too long.
    """
    root = backend.sqrt(mean_square) + backend.cast(epsilon, mean_square.dtype)
    whitened, half = mean_square / root / root, backend.sqrt(root)
    full, kept = backend.total(whitened), backend.total(whitened * half)
    scale = backend.sqrt(where(kept > 0, full / kept, 0))
    return mean * (scale / (half * backend.sqrt(half)))


def is_due(age: Tensor, period: int | None) -> Tensor:
    """Whether to refresh the bases after `age` gradients. The first gradient always does it."""
    due = (age == 1) | (age % (period or LONGEST_PERIOD) == 0)
    for shorter, until in () if period else EARLY_PERIODS:
        due = due | ((age <= until) & (age % shorter == 0))
    return due & (age > 0)


class RotatedMoments(Moments):
    """Refreshes all bases together, every `period` steps, or at growing intervals if that is None.

    If `forgets` is true, the rotated v has a shorter memory than the update asks for.
    """

    def __init__(
        self,
        optimizer: keras.Optimizer,
        variables: Sequence[Variable],
        longest_side: int,
        period: int | None,
        *,
        forgets: bool,
    ) -> None:
        super().__init__(optimizer, variables)
        self._period, self._forgets = period, forgets
        self._bases = [Bases(optimizer, weight, longest_side) for weight in variables]

    def add_later_state(self, optimizer: keras.Optimizer) -> None:
        self._bursts = Record(optimizer, "bursts", Bursts(), vectors.wide_dtype(self.weights))

    def forget(self) -> None:
        self._bursts.write_on_host(Bursts())
        for side in (side for bases in self._bases for side in bases.sides):
            side.basis.assign(keras.ops.eye(side.basis.shape[0], dtype=side.basis.dtype))

    def step(
        self, gradients: dict[int, vectors.Part], shrinks: Mapping[int, Shrink], update: Update
    ) -> None:
        rotated = {slot: g for slot, g in gradients.items() if self._bases[slot].sides}
        super().step(
            {slot: g for slot, g in gradients.items() if slot not in rotated}, shrinks, update
        )
        if not rotated:
            return
        recent = where(
            update.stepped,
            backend.maximum(update.second_weight, RECENT_WEIGHT),
            update.second_weight,
        )
        second_weight = (
            self._second_weight(update, recent) if self._forgets else update.second_weight
        )
        # Refresh before adding the gradient, so that the basis is independent of it.
        self._refresh_if(update, list(rotated))
        for slot, gradient in rotated.items():
            bases, gradient = (
                self._bases[slot],
                vectors.dense(gradient, backend.read(self.means[slot])),
            )
            bases.observe(gradient, recent)
            mean, square = self.take_in(
                slot, bases.enter(gradient), update.first_weight, second_weight
            )
            direction = bases.leave(tempered(mean, square, update.epsilons[slot]))
            self.move(slot, shrunk(direction, shrinks.get(slot)), update.step_sizes[slot])

    def _refresh_if(self, update: Update, slots: list[int]) -> None:
        """Refresh all bases in one branch, since each branch makes the host wait for a GPU."""
        (age,) = backend.fetched([where(update.stepped, update.age, 0)])
        sides = [side for slot in slots for side in self._bases[slot].sides]
        moments = [(self.means[slot], self.mean_squares[slot]) for slot in slots]

        def refreshed() -> list[Tensor]:
            new = improved(sides)
            values, remaining = list(new), iter(new)
            for slot, pair in zip(slots, moments, strict=True):
                own = [next(remaining) for _ in self._bases[slot].sides]
                values += self._bases[slot].carried(
                    backend.read(pair[0]), backend.read(pair[1]), own
                )
            return values

        variables = [side.basis for side in sides] + [v for pair in moments for v in pair]
        backend.assign_rarely(is_due(age, self._period), variables, refreshed)

    def _second_weight(self, update: Update, recent: Tensor) -> Tensor:
        """Return the weight of a new gradient in the rotated v.

        If v forgot a rare class between two of its batches, the other batches would get steps as
        long as those. And without a final decay, only a long memory lets the steps shrink with the
        gradients.
        """
        old = self._bursts.parsed(iter(self._bursts.cells()))
        mean = (1 - recent) * old.recent_squared_norm + recent * update.squared_norm
        excess = where(mean > 0, update.squared_norm / mean, 0)
        burst = old.burst + recent * excess * (excess - old.burst)
        self._bursts.write(Bursts(mean, burst), only_if=update.stepped)
        short = RECENT_WEIGHT * MILD_BURST / backend.maximum(burst, MILD_BURST)
        short = where(update.stepped & (update.length > 0), short, 0)
        return backend.maximum(update.second_weight, short)
