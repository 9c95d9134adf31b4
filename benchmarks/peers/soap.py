"""SOAP at a rate of 1, on JAX, with the settings of Vyas et al. (arXiv 2409.11321).

It is the peer, and so shares no code with AdaSOAP. The first gradient only sets the bases.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

BETA, EPSILON = 0.95, 1e-8  # The same β for both moments and for the factors.
REFRESH_EVERY = 10
LONGEST_SIDE = 1024


class Slots(NamedTuple):
    """The state of one weight. Only the mean square is rotated. The bases are listed by axis."""

    mean: jax.Array
    mean_square: jax.Array
    factors: dict[int, jax.Array]
    bases: dict[int, jax.Array]


State = tuple[jax.Array, list[Slots]]


def init(weights: list[jax.Array]) -> State:
    def slots(weight: jax.Array) -> Slots:
        sides = dict(enumerate(weight.shape)) if weight.ndim == 2 else {}
        bases = {axis: jnp.eye(side) for axis, side in sides.items() if side <= LONGEST_SIDE}
        zeros = jnp.zeros_like(weight)
        return Slots(zeros, zeros, jax.tree.map(jnp.zeros_like, bases), bases)

    return jnp.zeros((), "int32"), list(map(slots, weights))


def update(gradients: list[jax.Array], state: State, weights: Any) -> tuple[Any, State]:
    step, before = state
    pairs = [_stepped(g, slots, step) for g, slots in zip(gradients, before, strict=True)]
    changes, after = map(list, zip(*pairs, strict=True))
    refreshes = [_decomposed, _iterated, lambda slots: slots]
    after = jax.lax.switch(
        jnp.where(step == 0, 0, jnp.where(step % REFRESH_EVERY == 0, 1, 2)),
        [lambda every, refresh=refresh: list(map(refresh, every)) for refresh in refreshes],
        after,
    )
    return changes, (step + 1, after)


def _stepped(gradient: jax.Array, slots: Slots, step: jax.Array) -> tuple[jax.Array, Slots]:
    weight = jnp.where(step > 0, 1 - BETA, 0)
    mean = slots.mean + weight * (gradient - slots.mean)
    square = _rotated(gradient, slots.bases) ** 2
    mean_square = slots.mean_square + weight * (square - slots.mean_square)
    ratio = _rotated(mean, slots.bases) / (jnp.sqrt(mean_square) + EPSILON)
    change = _rotated(ratio, jax.tree.map(jnp.transpose, slots.bases))
    factors = {
        axis: BETA * factor + (1 - BETA) * jnp.tensordot(gradient, gradient, (1 - axis, 1 - axis))
        for axis, factor in slots.factors.items()
    }
    correction = (1 - BETA ** jnp.maximum(step, 1)) ** -0.5
    return -correction * change, Slots(mean, mean_square, factors, slots.bases)


def _rotated(matrix: jax.Array, bases: dict[int, jax.Array]) -> jax.Array:
    for axis, basis in bases.items():
        matrix = matrix @ basis if axis else basis.T @ matrix
    return matrix


def _decomposed(slots: Slots) -> Slots:
    bases = jax.tree.map(lambda factor: jnp.linalg.eigh(factor)[1][:, ::-1], slots.factors)
    return slots._replace(bases=bases)


def _iterated(slots: Slots) -> Slots:
    """One power step. The mean square follows the columns as they are sorted."""
    mean_square, bases = slots.mean_square, {}
    for axis, basis in slots.bases.items():
        image = slots.factors[axis] @ basis
        order = jnp.argsort(-(basis * image).sum(0))
        mean_square = mean_square.take(order, axis)
        bases[axis] = jnp.linalg.qr(image[:, order])[0]
    return slots._replace(mean_square=mean_square, bases=bases)
