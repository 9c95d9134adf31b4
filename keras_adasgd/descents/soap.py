"""Adam's moments in the eigenbases of Shampoo's factors (Vyas et al., arXiv 2409.11321).

docs/adasoap.md says where this departs from theirs, and why.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor
from keras_adasgd.descents.adam import Adam, Scaling
from keras_adasgd.descents.base import Gradient, Heading, Read, Store
from keras_adasgd.descents.frame import Frame


def tempered(part: vectors.Part, mean_square: Tensor, epsilon: Tensor) -> Tensor:
    """The part over r^¾, where r = √v + ε, scaled to the length that it would have over r.

    Dividing by r would give the few directions that carry most of the gradient no more of the step
    than any other. Undoing the effects of unscaled inputs then takes too long.
    """
    root = backend.sqrt(mean_square) + backend.cast(epsilon, mean_square.dtype)
    whitened, half = mean_square / root / root, backend.sqrt(root)
    full, kept = backend.total(whitened), backend.total(whitened * half)
    scale = backend.sqrt(backend.where(kept > 0, full / kept, 0))
    return part * (scale / (half * backend.sqrt(half)))


class Soap(Adam):
    """Each basis is refreshed once in a `period` of steps, and they take turns.

    Args:
        recent_weight: The least weight of a new gradient in the factors, and at full haste in the
            rotated mean squares.
    """

    def __init__(
        self, smoothing_exponent: float, recent_weight: float, longest_side: int, period: int
    ) -> None:
        super().__init__(smoothing_exponent)
        self._recent_weight = recent_weight
        self._longest_side, self._period = longest_side, period

    def build(self, store: Store) -> None:
        super().build(store)
        self._frames = [Frame(store, weight, self._longest_side) for weight in store.weights]
        counts = [len(frame.sides) for frame in self._frames]
        self._first_turns = [0, *itertools.accumulate(counts)]

    def admit(self, gradient: Gradient) -> Heading:
        plain, recent = self._scaling(gradient), self._recent_weight
        # The bases move, so a long memory would describe other directions.
        in_factors = backend.maximum(plain.weight, recent)
        rotated = Scaling(backend.maximum(plain.weight, recent * gradient.haste), tempered)
        frames = [self._frames[slot] for slot in gradient.slots]
        parts = []
        for slot, frame, part in zip(gradient.slots, frames, gradient.parts, strict=True):
            if frame.sides:
                self._refresh(slot, gradient)
                part = vectors.mapped(vectors.widened, part)
                part = vectors.dense(part, backend.read(self._means[slot]))
                frame.observe(part, in_factors, gradient.usable)
            parts.append(frame.enter(part))
        scalings = [rotated if frame.sides else plain for frame in frames]
        return _Rotated(self._admitted(gradient._replace(parts=parts), scalings), frames)

    def _refresh(self, slot: int, gradient: Gradient) -> None:
        """Before the gradient joins the factors: a basis fitted to it would flatter it."""
        frame, possible = self._frames[slot], gradient.usable & (gradient.age > 0)
        phase = gradient.age % self._period
        for turn, side in enumerate(frame.sides, self._first_turns[slot]):
            due = possible & (phase == (turn + 1) % self._period)
            frame.refresh_if(due, side, self._means[slot], self._mean_squares[slot])


@dataclass(frozen=True)
class _Rotated(Heading):
    inner: Heading
    frames: Sequence[Frame]

    def direction(self, index: int, read: Read = backend.read) -> vectors.Part:
        return self.frames[index].leave(self.inner.direction(index, read))

    def changes(self, step_size: Tensor) -> Callable[[int], vectors.Part]:
        change = self.inner.changes(step_size)
        return lambda index: self.frames[index].leave(change(index))

    def move_in_place(self, step_size: Tensor) -> Collection[int]:
        return self.inner.move_in_place(step_size)
