"""Adam's moments in the eigenbases of Shampoo's factors (Vyas et al., arXiv 2409.11321).

docs/how-it-works/adasoap.md says where this departs from their method, and why.
"""

import collections
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors, where
from keras_adasgd.core import adam, run
from keras_adasgd.core.config import Config
from keras_adasgd.core.moments import Blend, BySlot, Moments, RotationWeights, Side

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
# Kernels are refreshed in groups whose bases have about this many entries. A larger group takes
# more temporary memory, and a smaller one takes longer to compile.
GROUP = 2**18


class Bursts(NamedTuple):
    recent_squared_norm: Tensor = 0.0
    burst: Tensor = 0.0  # How far those gradients exceeded that mean when they arrived.


def init(slot: int, config: Config) -> tuple[Side | None, ...]:
    """A weight's sides, or none at all if neither is rotated."""
    assert config.rotation
    lengths, dtype = config.layout.matrix_shapes[slot] or (1, 1), config.layout.wide_dtypes[slot]
    shapes = [side_shape(*pair, config.rotation.longest_side) for pair in (lengths, lengths[::-1])]
    sides = tuple(
        Side(np.zeros(s, dtype), np.broadcast_to(np.eye(s[-1], dtype=dtype), s)) if s else None
        for s in shapes
    )
    return sides if any(shapes) else ()


def side_shape(length: int, other: int, longest: int) -> tuple[int, ...] | None:
    """The shape of a side's factor and of its basis, or None if the side is not rotated.

    A side above `longest` is cut into equal blocks, each with a basis of its own. A block is no
    longer than the `other` side, so its state takes at most two copies of the kernel.
    """
    if length <= longest:
        return (length, length) if length > 1 else None
    block = max(n for n in range(1, min(longest, other) + 1) if length % n == 0)
    return (length // block, block, block) if block > 1 else None


def with_weights(
    blend: Blend, old: Bursts, squared_norm: Tensor, age: Tensor, state: run.State, config: Config
) -> tuple[Blend, Bursts]:
    """Work out how the `age`-th gradient enters the factors and the rotated v.

    If v forgot a rare class between two of its batches, the other batches would get steps as long
    as those. And only a long memory lets the steps shrink with the gradients. So v has a short one
    only in a run with a final decay, and while no pull restrains it.
    """
    assert config.rotation
    recent = where(blend.stepped, backend.maximum(blend.second_weight, RECENT_WEIGHT), 0)
    weight, new = blend.second_weight, old
    if config.beta_2 is None:
        mean = (1 - recent) * old.recent_squared_norm + recent * squared_norm
        excess = where(mean > 0, squared_norm / mean, 0)
        burst = old.burst + recent * excess * (excess - old.burst)
        short = RECENT_WEIGHT * MILD_BURST / backend.maximum(burst, MILD_BURST)
        is_tiny = config.layout.kernel_entries < config.constants.small_side**2  # Hardly pulled.
        may_forget = (config.plan.length(state) > 0) & (~run.repeats(state) | is_tiny)
        weight = backend.maximum(weight, where(blend.stepped & may_forget, short, 0))
        new = vectors.either(blend.stepped, Bursts(mean, burst), old)
    refreshes = blend.stepped & is_due(age - 1, config.rotation.period)
    return blend._replace(rotation=RotationWeights(refreshes, recent, weight)), new


def is_due(age: Tensor, period: int | None) -> Tensor:
    """Whether to refresh the bases after `age` gradients. The first gradient always does it."""
    due = (age == 1) | (age % (period or LONGEST_PERIOD) == 0)
    for shorter, until in () if period else EARLY_PERIODS:
        due = due | ((age <= until) & (age % shorter == 0))
    return due & (age > 0)


def direction(
    moments: Moments, gradient: vectors.Part, epsilon: Tensor, blend: Blend, earlier: Tensor | None
) -> tuple[Tensor, Moments]:
    """It waits for an `earlier` result, or the temporaries of all kernels would exist at once."""
    assert blend.rotation
    gradient = vectors.dense(gradient, moments.mean.shape)
    bases = [side and side.basis for side in moments.sides]
    changing = moments[:2], [side and side.factor for side in moments.sides]
    if earlier is not None:
        gradient, changing = backend.after(earlier, gradient, changing)
    sides = tuple(
        None if old is None else Side(_blended(old, axis, gradient, blend), bases[axis])
        for axis, old in enumerate(changing[1])
    )
    moments, weight = Moments(*changing[0], sides=sides), blend.rotation.second_weight
    momentum, moments = adam.averaged(moments, _rotated(gradient, bases), weight, blend)
    return _rotated(tempered(momentum, moments.square, epsilon), bases, back=True), moments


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


def refresh_if_due(moments: BySlot[Moments], slots: Sequence[int], blend: Blend) -> None:
    """Bring the moments of these slots into new bases if a refresh is due.

    That comes before the gradient is added, so that the basis is independent of it.
    """
    assert blend.rotation
    grouped = _groups({slot: moments[slot] for slot in slots})
    groups = [[moments[slot] for slot in group] for group in grouped]
    revisions = [(functools.partial(_refreshed, group), _flattened(group)) for group in groups]
    revised = backend.revised_if(blend.rotation.refreshes, revisions) if groups else ()
    for indices, group, tensors in zip(grouped, groups, revised, strict=True):
        for slot, new in zip(indices, _unflattened(group, tensors), strict=True):
            moments[slot] = new


def iterated(bases: Tensor, factors: Tensor) -> Tensor:
    """One step of orthogonal iteration on stacks of matrices, where its result is finite.

    Unlike an eigensolver, QR has nothing to converge and accepts any rank. Under TensorFlow's XLA
    it is also forty times as fast.
    """
    factors = factors / backend.traces(factors)[:, None, None]
    image = backend.product("kij,kjl->kil", factors, bases) + JITTER * bases
    eigenvalues = backend.column_sums(bases * image)
    new = backend.orthonormalized(backend.columns_by_falling(eigenvalues, image))
    is_sound = backend.isfinite(backend.row_means(backend.column_sums(image + new)))
    return where(is_sound[:, None, None], new, bases)


def _groups(moments: Mapping[int, Moments]) -> list[list[int]]:
    groups: list[list[int]] = []
    entries = math.inf
    for slot, own in moments.items():
        if added := vectors.entries([side.basis for side in own.sides if side]):
            if entries + added > GROUP:
                groups, entries = [*groups, []], 0
            groups[-1].append(slot)
            entries += added
    return groups


def _flattened(group: Sequence[Moments]) -> list[Tensor]:
    return [leaf for leaf in keras.tree.flatten(group) if leaf is not None]


def _unflattened(group: Sequence[Moments], tensors: Sequence[Tensor]) -> list[Moments]:
    """The inverse of `_flattened`."""
    rest = iter(tensors)
    return keras.tree.map_structure(lambda leaf: None if leaf is None else next(rest), group)


def _refreshed(group: Sequence[Moments], tensors: Sequence[Tensor]) -> list[Tensor]:
    group = _unflattened(group, tensors)
    new = iter(_improved([side for own in group for side in own.sides if side]))
    return _flattened([_carried(own, [side and next(new) for side in own.sides]) for own in group])


def _improved(sides: Sequence[Side]) -> list[Side]:
    """Give each side a new basis. Blocks of equal length are stacked.

    Without that, a step of a transformer with many small kernels takes 1.2 times as long on JAX.
    """
    alike, new = collections.defaultdict(list), list(sides)
    for index, side in enumerate(sides):
        alike[side.basis.shape[-1], side.basis.dtype].append(index)
    for (length, _), indices in alike.items():
        factors, bases = (
            backend.joined([backend.reshape(part, (-1, length, length)) for part in parts])
            for parts in zip(*(sides[index] for index in indices), strict=True)
        )
        bases, end = iterated(bases, factors), 0
        for index in indices:
            shape = tuple(sides[index].basis.shape)
            start, end = end, end + math.prod(shape[:-2])
            new[index] = Side(sides[index].factor, backend.reshape(bases[start:end], shape))
    return new


def _carried(moments: Moments, sides: Sequence[Side | None]) -> Moments:
    """Return the moments in the bases of these sides."""
    changes = [
        old and new and backend.product("...ij,...il->...jl", old.basis, new.basis)
        for old, new in zip(moments.sides, sides, strict=True)
    ]
    # This is exact if the entries are uncorrelated, which is the aim of the old basis.
    square = _rotated(moments.square, [None if c is None else c * c for c in changes])
    return Moments(_rotated(moments.mean, changes), square, sides=tuple(sides))


def _folded(tensor: Tensor, axis: int, like: Tensor) -> Tensor:
    """The tensor as a matrix, with its rows or its columns in the blocks of a basis or a factor."""
    side = tuple(like.shape[:-1])
    return backend.reshape(tensor, (-1, *side) if axis else (*side, -1))


def _blended(factor: Tensor, axis: int, gradient: Tensor, blend: Blend) -> Tensor:
    assert blend.rotation
    matrix = _folded(gradient, axis, factor)
    square = backend.product("r...i,r...j->...ij" if axis else "...ic,...jc->...ij", matrix, matrix)
    return vectors.blended(factor, square, blend.rotation.factor_weight, overwrite=True)


def _rotated(tensor: Tensor, bases: Sequence[Tensor | None], *, back: bool = False) -> Tensor:
    """Q_Lᵀ G Q_R, or the way back."""
    (left, right), shape, basis = bases, tuple(tensor.shape), "...ji" if back else "...ij"
    if left is not None:
        tensor = backend.product(f"{basis},...ic->...jc", left, _folded(tensor, 0, left))
    if right is not None:
        tensor = backend.product(f"r...i,{basis}->r...j", _folded(tensor, 1, right), right)
    return backend.reshape(tensor, shape)
