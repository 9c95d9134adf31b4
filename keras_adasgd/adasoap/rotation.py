"""Adam's moments in the eigenbases of Shampoo's factors (Vyas et al., arXiv 2409.11321).

docs/adasoap.md says where this departs from theirs, and why.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.adaadam.moments import Moments, Update
from keras_adasgd.adasoap.bases import Bases
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.common import vectors
from keras_adasgd.common.record import Record

# The least weight of a new gradient in the factors. As the bases move, v forgets that fast too.
RECENT_WEIGHT = 0.05
# Where the gradient comes in bursts of more than so many times its mean square, v remembers longer.
MILD_BURST = 3.0


class Bursts(NamedTuple):
    recent_squared_norm: Tensor = 0.0
    burst: Tensor = 0.0  # By what factor the gradients in that mean exceeded it when they came.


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


class RotatedMoments(Moments):
    """Each basis is refreshed once in a `period` of steps, and they take turns.

    If it `forgets`, the rotated v has a shorter memory than the update asks for.
    """

    def __init__(
        self,
        optimizer: keras.Optimizer,
        variables: Sequence[Variable],
        longest_side: int,
        period: int,
        *,
        forgets: bool,
    ) -> None:
        super().__init__(optimizer, variables)
        self._period, self._forgets = period, forgets
        self._bases = [Bases(optimizer, weight, longest_side) for weight in variables]
        self._first_turns = [0, *itertools.accumulate(len(bases.sides) for bases in self._bases)]

    def add_later_state(self, optimizer: keras.Optimizer) -> None:
        self._bursts = Record(optimizer, "bursts", Bursts(), vectors.wide_dtype(self.weights))

    def forget(self) -> None:
        self._bursts.write_on_host(Bursts())
        for side in (side for bases in self._bases for side in bases.sides):
            side.basis.assign(keras.ops.eye(side.basis.shape[0], dtype=side.basis.dtype))

    def whitens_inputs(self, slot: int) -> bool:
        return any(side.axis == 0 for side in self._bases[slot].sides)

    def step(self, gradients: dict[int, vectors.Part], update: Update) -> None:
        rotated = {slot: g for slot, g in gradients.items() if self._bases[slot].sides}
        super().step({slot: g for slot, g in gradients.items() if slot not in rotated}, update)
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
        # −1 is no basis's turn. On PyTorch the host has to know which one is due.
        (turn,) = backend.fetched(
            [where(update.stepped & (update.age > 0), update.age % self._period, -1)]
        )
        for slot, gradient in rotated.items():
            bases, moments = self._bases[slot], (self.means[slot], self.mean_squares[slot])
            # Before the gradient joins the factors: a basis fitted to it would flatter it.
            for own_turn, side in enumerate(bases.sides, self._first_turns[slot] + 1):
                bases.refresh_if(turn == own_turn % self._period, side, *moments)
            gradient = vectors.dense(gradient, backend.read(moments[0]))
            bases.observe(gradient, recent)
            mean, square = self.take_in(
                slot, bases.enter(gradient), update.first_weight, second_weight
            )
            direction = bases.leave(tempered(mean, square, update.epsilons[slot]))
            self.move(slot, direction, update.step_sizes[slot])

    def _second_weight(self, update: Update, recent: Tensor) -> Tensor:
        """That of a new gradient in the rotated v.

        To forget between two batches of a rare class would give the many without it steps as long
        as theirs. And with no final decay, only a long memory lets the steps shrink with the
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
