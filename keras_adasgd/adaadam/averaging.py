"""A running average of the weights, which stands in for a final decay that may never come.

To show the average, each weight trades places with its slot. A file that is saved meanwhile holds
the average as the model and the training weights as optimizer state, so it serves both purposes.
"""

import contextlib
import signal
import threading
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable, where
from keras_adasgd.common import keras_private, vectors
from keras_adasgd.common.record import CELLS, Record, add_slot
from keras_adasgd.common.status import Before, Status

# The k-th step has the weight REACH / (k + REACH − 1), so the mean age is a twentieth of the run so
# far. This is the polynomial decay of Shamir and Zhang (2013).
REACH = 20.0


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    count: Tensor = 0  # The steps in the average.
    shown: Tensor = False
    used: Tensor = 0  # The optimizer's count of batches when the average last saw one.


def step_weight(count: Tensor, remaining: Tensor | None) -> Tensor:
    """As a final decay nears its end, the window closes: the last weights need no averaging."""
    span = count if remaining is None else backend.minimum(count, remaining)
    return REACH / (span + (REACH - 1))


def shapes_for(variables: Sequence[Variable]) -> list[tuple[int, ...]]:
    """Return the shapes of the variables that `Average` makes."""
    weights = _averaged(variables)
    return [(CELLS,), (len(weights),), *(tuple(weight.shape) for weight in weights)]


class Average:
    """The average of the weights. It may be made long after the optimizer was built.

    Attributes:
        is_in_step: Whether a step has been traced or run since the average was made.
    """

    def __init__(self, status: Status, variables: Sequence[Variable]) -> None:
        optimizer, self._status, self.is_in_step = status.optimizer, status, False
        earlier, weights = len(optimizer.variables), _averaged(variables)
        self._dtype = vectors.wide_dtype(variables)
        self._record = Record(optimizer, "average", State())
        self._checksums = optimizer.add_variable((len(weights),), dtype="int", name="checksums")
        self._pairs = [(weight, add_slot(optimizer, weight, "mean_weight")) for weight in weights]
        backend.add_to_checkpoint(optimizer, "average", optimizer.variables[earlier:])

    def take_in(self, before: Before, stepped: Tensor, used: Tensor) -> None:
        """Add the updated weights. A step that began at the shown average restarts it."""
        self.is_in_step, plan = True, self._status.settings.plan
        state = self._record.parsed(iter(self._record.cells()))
        state = state._replace(count=where(state.used == before.counts.used, state.count, 0))
        count = where(before.restart | state.shown, 1, state.count + 1)
        remaining = None
        if plan.local_phase_start < 1:
            length = plan.length(before.run)
            left = backend.maximum(length - before.run.position, 1)
            remaining = backend.cast(where(length > 0, left, count), self._dtype)
        kept = backend.computed_once(1 - step_weight(backend.cast(count, self._dtype), remaining))
        for weight, slot in self._pairs:
            new, old = vectors.widened(backend.read(weight)), backend.read(slot)
            slot.assign(where(stepped, vectors.moved(new, new - old, kept), old))
        self._record.write(State(where(stepped, count, state.count), state.shown & ~stepped, used))

    # On the host, between steps.

    def show(self) -> bool:
        """Put the average in the model, and say whether that changed anything."""
        state = self._record.read_on_host()
        if state.shown or not self._is_current(state):
            return False
        with _uninterrupted(), backend.without_gradients():
            for weight, slot in self._pairs:
                _swap(weight, slot)
                if weight.constraint is not None:  # A mean of unit vectors is not a unit vector.
                    weight.assign(weight.constraint(backend.read(weight)))
            sums = [_checksum(weight) for weight, _ in self._pairs]
            self._checksums.assign(backend.constant(sums, self._checksums.dtype))
            self._record.write_on_host(state._replace(shown=True))
        return True

    def hide(self) -> None:
        """Bring the training weights back, but keep any value that the user has set meanwhile."""
        state = self._record.read_on_host()
        if not (state.shown and self._is_current(state)):
            return
        with _uninterrupted(), backend.without_gradients():
            for (weight, slot), shown in zip(self._pairs, self._checksums.numpy(), strict=True):
                if _checksum(weight) == shown:
                    _swap(weight, slot)
                else:  # A copy, since JAX cannot hand one buffer to a step twice.
                    slot.assign(1 * backend.cast(backend.read(weight), slot.dtype))
            self._record.write_on_host(state._replace(shown=False))

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        swapped = self.show()
        try:
            yield
        finally:
            if swapped and not self._record.read_on_host().shown:
                warnings.warn(
                    "A step was taken within `averaged_weights()`, so training has gone on from "
                    "the average. Use the context only to evaluate, predict or save.",
                    stacklevel=5,
                )
            if swapped:
                self.hide()

    def _is_current(self, state: State) -> bool:
        """Whether the average saw the last step. One that was compiled earlier bypasses it."""
        return state.count > 0 and state.used == self._status.counters.read_on_host().used


def _averaged(variables: Sequence[Variable]) -> list[Variable]:
    return [v for v in variables if not keras_private.is_overwritten_by_gradient(v)]


def _swap(weight: Variable, slot: keras.Variable) -> None:
    held = backend.snapshot(weight)
    weight.assign(backend.cast(backend.read(slot), weight.dtype))
    slot.assign(backend.cast(held, slot.dtype))


def _checksum(weight: Variable) -> int:
    """An int32 from the weight's bytes, which is the same on every device and backend."""
    return zlib.crc32(weight.numpy().tobytes()) >> 1


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Puts off a Ctrl-C, which would leave some weights swapped and others not."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught = []
    signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)
