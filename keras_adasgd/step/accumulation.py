"""`gradient_accumulation_steps`, in the slots that Keras's base optimizer makes for it."""

from typing import NamedTuple

import keras

from keras_adasgd import backend, keras_private, vectors
from keras_adasgd.backend import Tensor, where
from keras_adasgd.objective.evidence import Evidence


class Pool(NamedTuple):
    """The batches since the last update.

    Attributes:
        gradients: The mean of the usable ones.
        due: This batch is the last of its group. If it is not usable, the others wait for the next.
        count: The usable batches that stay in the pool after this step.
    """

    gradients: vectors.Vector
    due: Tensor
    count: Tensor


def pooled(optimizer: keras.Optimizer, batch: Evidence, usable: Tensor, count: Tensor) -> Pool:
    """Add a usable batch to the `count` before it, and make its overwrites if it is due."""
    size = optimizer.gradient_accumulation_steps
    if not size:
        for variable, value in batch.overwrites:
            variable.assign(where(usable, value, backend.read(variable)))
        return Pool(batch.gradients, backend.constant(True, "bool"), count)

    due = (backend.snapshot(keras_private.batch_counter(optimizer)) + 1) % size == 0
    empties = due & usable

    def keep(slot: keras.Variable, total: Tensor) -> None:
        kept = where(empties, 0, backend.cast(total, slot.dtype))
        slot.assign(where(usable, kept, backend.read(slot)))

    share = 1 / backend.cast(count + 1, batch.dtype)
    means = []
    for variable, gradient in zip(batch.variables, batch.gradients, strict=True):
        slot = keras_private.accumulator(optimizer, variable)
        total = vectors.added(vectors.widened(backend.read(slot)), gradient)
        means.append(vectors.scaled(total, share))
        keep(slot, total)
    for variable, value in batch.overwrites:  # As in Keras, these take the largest of the group.
        slot = keras_private.accumulator(optimizer, variable)
        largest = backend.maximum(backend.read(slot), value)
        variable.assign(where(empties, largest, backend.read(variable)))
        keep(slot, largest)
    return Pool(means, due, where(empties, 0, where(usable, count + 1, count)))
