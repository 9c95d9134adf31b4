"""`gradient_accumulation_steps`, in the slots that Keras's base optimizer makes for it."""

import keras

from keras_adasgd import backend, keras_private, vectors
from keras_adasgd.backend import Tensor, where
from keras_adasgd.objective.evidence import Evidence
from keras_adasgd.rules.bookkeeping import run
from keras_adasgd.step.record import Record


class Pool:
    """This batch alone, as when nothing is accumulated.

    Attributes:
        gradients: The mean of this batch's, and of the usable ones since the last update.
        due: This batch is the last of its group. If it is not usable, the others wait for the next.
    """

    def __init__(self, batch: Evidence) -> None:
        self._batch = batch
        self.gradients: vectors.Vector = batch.gradients
        self.due = backend.constant(True, "bool")

    def keep_if(self, usable: Tensor) -> None:
        """Let the batch stay in the pool, and make its overwrites if it is due."""
        for variable, value in self._batch.overwrites:
            variable.assign(where(usable, value, backend.read(variable)))

    def count_after(self, usable: Tensor) -> Tensor:
        """The usable batches that stay in the pool after this step."""
        return backend.cast(backend.zeros_like(usable), "int32")


class _Group(Pool):
    def __init__(self, optimizer: keras.Optimizer, batch: Evidence, progress: run.State) -> None:
        super().__init__(batch)
        self._optimizer, self._count = optimizer, progress.pooled
        (batches,) = backend.fetched([backend.read(keras_private.batch_counter(optimizer))])
        self.due = (batches + 1) % optimizer.gradient_accumulation_steps == 0
        self._slots = [keras_private.accumulator(optimizer, v) for v in batch.variables]
        self._totals = [
            vectors.added(vectors.widened(backend.read(slot)), gradient)
            for slot, gradient in zip(self._slots, batch.gradients, strict=True)
        ]
        share = 1 / backend.cast(self._count + 1, batch.dtype)
        self.gradients = [vectors.scaled(total, share) for total in self._totals]

    def keep_if(self, usable: Tensor) -> None:
        empties = self.due & usable

        def keep(slot: keras.Variable, total: Tensor) -> None:
            kept = where(empties, 0, backend.cast(total, slot.dtype))
            slot.assign(where(usable, kept, backend.read(slot)))

        for slot, total in zip(self._slots, self._totals, strict=True):
            keep(slot, total)
        for variable, value in self._batch.overwrites:  # As in Keras, the largest of the group.
            slot = keras_private.accumulator(self._optimizer, variable)
            largest = backend.maximum(backend.read(slot), value)
            variable.assign(where(empties, largest, backend.read(variable)))
            keep(slot, largest)

    def count_after(self, usable: Tensor) -> Tensor:
        return where(self.due & usable, 0, where(usable, self._count + 1, self._count))


def pooled(optimizer: keras.Optimizer, batch: Evidence, progress: Record[run.State]) -> Pool:
    if optimizer.gradient_accumulation_steps:
        return _Group(optimizer, batch, progress.read())
    return Pool(batch)
