"""Keeps the anchors of `core/restraint.py`, which only a run that repeats its data needs."""

from collections.abc import Iterable, Sequence

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Variable, vectors
from keras_adasgd.core import restraint


def taken_out(
    saved: list[np.ndarray], positions: Sequence[int], kernels: Sequence[Variable]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Split saved values into the others, and any anchors that begin at one of these positions."""
    shapes = [(), *(tuple(kernel.shape) for kernel in kernels)]
    for start in positions if len(saved) - len(shapes) in positions else ():
        end = start + len(shapes)
        if [value.shape for value in saved[start:end]] == shapes:
            return saved[:start] + saved[end:], saved[start:end]
    return saved, []


class Anchors:
    """A copy of the kernels. It may be made long after the optimizer was built.

    Attributes:
        is_in_step: Whether a step has been traced or run since it was made.
        position: That of its first variable among the optimizer's.
    """

    def __init__(self, optimizer: keras.Optimizer, kernels: Sequence[Variable]) -> None:
        self.is_in_step, self.position = False, len(optimizer.variables)
        self._is_anchored = optimizer.add_variable((), dtype="int", name="is_anchored")
        self._slots = [optimizer.add_variable_from_reference(each, "anchor") for each in kernels]
        self._by_kernel = dict(zip(map(id, kernels), self._slots, strict=True))
        self.variables = [self._is_anchored, *self._slots]
        backend.add_to_checkpoint(optimizer, "anchors", self.variables)

    def read(self) -> restraint.State:
        self.is_in_step = True
        is_anchored = backend.maybe_numpy(backend.read(self._is_anchored))
        return restraint.State(is_anchored, list(map(backend.read, self._slots)))

    def write(self, new: restraint.State, old: restraint.State) -> None:
        backend.store(self._is_anchored, new.is_anchored)
        if new.anchors is not old.anchors:
            for slot, anchor in zip(self._slots, new.anchors, strict=True):
                backend.store(slot, anchor)

    def decay(self, weights: Iterable[Variable], optimizer: keras.Optimizer) -> None:
        """Shrink the anchors as weight decay shrinks these weights, or the pull would undo that."""
        for slot in (self._by_kernel[id(w)] for w in weights if id(w) in self._by_kernel):
            share = optimizer.weight_decay * vectors.scalar(optimizer.learning_rate, slot.dtype)
            slot.assign_sub(share * backend.read(slot))

    def release(self) -> None:
        """Let the next step take new anchors."""
        self._is_anchored.assign(0)
