"""`gradient_accumulation_steps`, in the slots that Keras's base optimizer makes for it."""

from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.common import keras_private, run, vectors
from keras_adasgd.common.batch import Batch
from keras_adasgd.common.status import Before


class Group(NamedTuple):
    """The batches since the last update, this one included.

    Attributes:
        gradients: The mean gradient of the usable batches.
        ready: Whether this batch is usable and the group's last. If the last one is not usable, the
            others join the next group.
        progress: The run's state, for `run.advance` to count this batch in.
    """

    gradients: vectors.Vector
    ready: Tensor
    progress: run.State


def group(optimizer: keras.Optimizer, batch: Batch, before: Before) -> Group:
    usable, count = before.verdict.usable, before.run.pooled
    if not optimizer.gradient_accumulation_steps:
        batch.commit_overwrites(usable)
        return Group(batch.gradients, usable, before.run)
    due = (before.batches + 1) % optimizer.gradient_accumulation_steps == 0
    empties = due & usable

    def keep(slot: keras.Variable, total: Tensor) -> None:
        kept = where(empties, 0, backend.cast(total, slot.dtype))
        slot.assign(where(usable, kept, backend.read(slot)))

    means, share = [], 1 / backend.cast(count + 1, batch.dtype)
    for variable, gradient in zip(batch.variables, batch.gradients, strict=True):
        slot = keras_private.accumulator(optimizer, variable)
        total = vectors.added(vectors.widened(backend.read(slot)), gradient)
        means.append(vectors.scaled(total, share))
        keep(slot, total)
    for variable, value in batch.overwrites:  # As in Keras, the largest of the group.
        slot = keras_private.accumulator(optimizer, variable)
        largest = backend.maximum(backend.read(slot), value)
        variable.assign(where(empties, largest, backend.read(variable)))
        keep(slot, largest)
    progress = before.run._replace(
        position=before.run.position - backend.cast(~due, count.dtype),  # It counts updates.
        pooled=where(empties, 0, where(usable, count + 1, count)),
    )
    return Group(means, empties, progress)
