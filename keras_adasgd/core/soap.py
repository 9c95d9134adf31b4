"""Adam's moments in the eigenbases of Shampoo's factors (Vyas et al., arXiv 2409.11321).

docs/how-it-works/adaadam.md says where this departs from their method, and why.
"""

import collections
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors, where
from keras_adasgd.core.moments import Blend, Moments, Side, Turn

# The lowest weight of a new gradient in the factors. v forgets as fast, because the bases move.
RECENT_WEIGHT = 0.05
# If the gradient comes in bursts of more than this many times its mean square, v remembers longer.
MILD_BURST = 3.0
# The factors settle as a run goes on. Each pair is a refresh period and the last step that uses it.
EARLY_PERIODS = (2, 2), (5, 15), (20, 400), (40, 800), (80, 1600)
LONGEST_PERIOD = 160
# Added to a factor of trace 1, so that directions which no gradient has had stay as they are. It
# is well above float32's rounding, which would otherwise choose them.
JITTER = 1e-5


@dataclass(frozen=True)
class Settings:
    period: int | None = None  # The steps between two refreshes. None lets them grow.
    has_short_memory: bool = True  # The rotated v forgets faster than Adam's.


class Bursts(NamedTuple):
    recent_squared_norm: Tensor = 0.0
    burst: Tensor = 0.0  # How far those gradients exceeded that mean when they arrived.


def turned(
    old: Bursts, blend: Blend, squared_norm: Tensor, age: Tensor, length: Tensor, settings: Settings
) -> tuple[Turn, Bursts]:
    """Work out how the `age`-th gradient enters the factors and the rotated v.

    If v forgot a rare class between two of its batches, the other batches would get steps as long
    as those. And without a final decay, only a long memory lets the steps shrink with the
    gradients.
    """
    recent = where(blend.stepped, backend.maximum(blend.second_weight, RECENT_WEIGHT), 0)
    turn = Turn(blend.stepped & is_due(age - 1, settings.period), recent, blend.second_weight)
    if not settings.has_short_memory:
        return turn, old
    mean = (1 - recent) * old.recent_squared_norm + recent * squared_norm
    excess = where(mean > 0, squared_norm / mean, 0)
    burst = old.burst + recent * excess * (excess - old.burst)
    short = RECENT_WEIGHT * MILD_BURST / backend.maximum(burst, MILD_BURST)
    weight = backend.maximum(blend.second_weight, where(blend.stepped & (length > 0), short, 0))
    new = vectors.either(blend.stepped, Bursts(mean, burst), old)
    return turn._replace(second_weight=weight), new


def is_due(age: Tensor, period: int | None) -> Tensor:
    """Whether to refresh the bases after `age` gradients. The first gradient always does it."""
    due = (age == 1) | (age % (period or LONGEST_PERIOD) == 0)
    for shorter, until in () if period else EARLY_PERIODS:
        due = due | ((age <= until) & (age % shorter == 0))
    return due & (age > 0)


def direction(
    moments: Moments, gradient: vectors.Part, epsilon: Tensor, blend: Blend
) -> tuple[Tensor, Moments]:
    assert blend.turn is not None
    gradient, bases = vectors.dense(gradient, moments.mean.shape), _bases(moments)
    sides = tuple(
        side and Side(_blended(side, axis, gradient, blend.turn.factor_weight), side.basis)
        for axis, side in enumerate(moments.sides)
    )
    gradient = _rotated(gradient, bases)
    mean = vectors.blended(moments.mean, gradient, blend.first_weight)
    square = vectors.blended_square(moments.square, gradient, blend.turn.second_weight)
    step = _rotated(tempered(mean, square, epsilon), bases, back=True)
    return step, Moments(mean, square, sides=sides)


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


def refreshed_if_due(moments: Mapping[int, Moments], blend: Blend) -> dict[int, Moments]:
    """Return the moments that have sides, in new bases if a refresh is due.

    That comes before the gradient is added, so that the basis is independent of it. All bases share
    one branch, since each branch makes the host wait for a GPU.
    """
    assert blend.turn is not None
    rotated = {slot: own for slot, own in moments.items() if own.sides}
    if not rotated:
        return {}

    def refreshed() -> list[Tensor]:
        sides = [side for own in rotated.values() for side in own.sides if side]
        new = iter(_improved(sides))
        return keras.tree.flatten(
            [_carried(own, [side and next(new) for side in own.sides]) for own in rotated.values()]
        )

    def unchanged() -> list[Tensor]:
        return keras.tree.flatten(
            [[own.mean, own.square, [s.basis for s in own.sides if s]] for own in rotated.values()]
        )

    values = iter(backend.branch(blend.turn.refreshes, refreshed, unchanged))
    for slot, own in rotated.items():
        mean, square = next(values), next(values)
        sides = tuple(side and Side(side.factor, next(values)) for side in own.sides)
        rotated[slot] = Moments(mean, square, sides=sides)
    return rotated


def iterated(bases: Tensor, factors: Tensor) -> Tensor:
    """One step of orthogonal iteration on stacks of matrices, where its result is finite.

    Unlike an eigensolver, QR has nothing to converge and accepts any rank. Under TensorFlow's XLA
    it is also forty times as fast.
    """
    factors = factors / backend.traces(factors)[:, None, None]
    image = backend.product(factors, bases) + JITTER * bases
    eigenvalues = backend.column_sums(bases * image)
    new = backend.orthonormalized(backend.columns_by_falling(eigenvalues, image))
    is_sound = backend.isfinite(backend.row_means(backend.column_sums(image + new)))
    return where(is_sound[:, None, None], new, bases)


def _improved(sides: Sequence[Side]) -> list[Tensor]:
    """Return a new basis for each side. Sides of equal length are stacked, to compile less."""
    groups = collections.defaultdict(list)
    new: dict[int, Tensor] = {}
    for index, side in enumerate(sides):
        groups[side.basis.shape[0], side.basis.dtype].append(index)
    for indices in groups.values():
        bases = backend.stack([sides[index].basis for index in indices])
        factors = backend.stack([sides[index].factor for index in indices])
        new |= dict(zip(indices, backend.unstack(iterated(bases, factors)), strict=True))
    return [new[index] for index in range(len(sides))]


def _carried(moments: Moments, new: Sequence[Tensor | None]) -> list[Tensor]:
    """Return m and v in these new bases, and then the bases."""
    changes = [
        None if old is None else backend.product(old, basis, transpose_left=True)
        for old, basis in zip(_bases(moments), new, strict=True)
    ]
    # This is exact if the entries are uncorrelated, which is the aim of the old basis.
    square = _rotated(moments.square, [None if c is None else c * c for c in changes])
    return [_rotated(moments.mean, changes), square, *(b for b in new if b is not None)]


def _bases(moments: Moments) -> list[Tensor | None]:
    return [side and side.basis for side in moments.sides]


def _folded(tensor: Tensor, axis: int, length: int) -> Tensor:
    return backend.reshape(tensor, (-1, length) if axis else (length, -1))


def _blended(side: Side, axis: int, gradient: Tensor, weight: Tensor) -> Tensor:
    matrix = _folded(gradient, axis, side.factor.shape[0])
    square = backend.product(matrix, matrix, transpose_left=axis == 1, transpose_right=axis == 0)
    return vectors.blended(side.factor, square, weight)


def _rotated(tensor: Tensor, bases: Sequence[Tensor | None], *, back: bool = False) -> Tensor:
    """Q_Lᵀ G Q_R, or the way back."""
    (left, right), shape = bases, tuple(tensor.shape)
    if left is not None:
        tensor = backend.product(left, _folded(tensor, 0, left.shape[0]), transpose_left=not back)
    if right is not None:
        tensor = backend.product(_folded(tensor, 1, right.shape[0]), right, transpose_right=back)
    return backend.reshape(tensor, shape)
