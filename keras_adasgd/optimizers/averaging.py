"""A running average of the weights, which stands in for a final decay that may never come.

To put the average in the model, each weight trades places with its slot. A file that is saved
meanwhile holds the average as the model and the training weights as optimizer state.

Each weight has a mark of the value that the optimizer left in it. If someone else has written the
weight since, as pruning does, its earlier average is dropped and their value stays.
"""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import keras

from keras_adasgd import backend, formats
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors, where
from keras_adasgd.optimizers.records import Record, add_slot

if TYPE_CHECKING:
    from keras_adasgd.optimizers.adaadam import AdaAdam

# The k-th step has the weight REACH / (k + REACH − 1), so the mean age is a twentieth of the run so
# far. This is the polynomial decay of Shamir and Zhang (2013).
REACH = 20.0
# Validation at the end of an epoch pairs the average with BatchNorm's statistics, which by default
# average this many steps. In a run of known length, the window therefore grows to this quickly.
STATISTICS_WINDOW = 100.0


class State(NamedTuple):
    """The order of the fields is part of the saved format."""

    count: Tensor = 0  # The steps in the average.
    is_swapped: Tensor = False  # The model holds the average, and the slots hold its weights.
    used: Tensor = 0  # The optimizer's count of batches when the average last saw one.
    marked: Tensor = False  # The marks have been written.


def step_weight(count: Tensor, remaining: Tensor | None, has_end: Tensor) -> Tensor:
    """As a final decay nears its end, the window closes: the last weights need no averaging."""
    span = count if remaining is None else backend.minimum(count, remaining)
    most = where(has_end, backend.maximum(2 / (span + 1), 1 / STATISTICS_WINDOW), 1)
    return backend.minimum(REACH / (span + (REACH - 1)), most)


def shapes_for(variables: Sequence[Variable]) -> list[tuple[int, ...]]:
    """Return the shapes of the variables that `Average` makes."""
    weights = _averaged(variables)
    return [(formats.CELLS,), (len(weights),), *(tuple(weight.shape) for weight in weights)]


class Average:
    """The average of the weights. It may be made long after the optimizer was built.

    Attributes:
        is_in_step: Whether a step has been traced or run since the average was made.
    """

    def __init__(self, optimizer: "AdaAdam") -> None:
        self._optimizer, self.is_in_step, variables = optimizer, False, optimizer.stored.weights
        earlier, self._weights = len(optimizer.variables), _averaged(variables)
        self._dtype = vectors.wide_dtype(variables)
        self._record = Record(optimizer, "average", State())
        self._marks = optimizer.add_variable((len(self._weights),), dtype="int", name="checksums")
        self._slots = [add_slot(optimizer, weight, "mean_weight") for weight in self._weights]
        backend.add_to_checkpoint(optimizer, "average", optimizer.variables[earlier:])

    @contextlib.contextmanager
    def taking_in(self) -> Iterator[None]:
        """Add the weights as the step within leaves them."""
        state, used = self._record.read(), self._optimizer.shared.counts.read().used + 0  # A copy.
        marks, self.is_in_step = backend.read(self._marks), True
        is_theirs = (self._marked() != marks) & backend.on_device(state.marked, marks)
        yield
        state, kept = self._advanced(state, used)
        shares = backend.fusion_barrier(where(is_theirs, 0, backend.on_device(kept, marks)))
        for weight, slot, share in zip(
            self._weights, self._slots, backend.opaque_unstack(shares), strict=True
        ):
            new = vectors.widened(backend.read(weight))
            slot.assign(vectors.moved(new, new - backend.read(slot), share))
        self._marks.assign(self._marked())
        self._record.write(state)

    def _advanced(self, state: State, used_before: Tensor) -> tuple[State, Tensor]:
        """Return the state after a batch, and the share that the old average keeps."""
        optimizer, plan = self._optimizer, self._optimizer.shared.plan
        progress, used = optimizer.shared.run.read(), optimizer.shared.counts.read().used
        stepped = used > used_before
        if group := optimizer.gradient_accumulation_steps:
            iterations = backend.maybe_numpy(backend.read(optimizer.variables[0]))
            stepped = stepped & (iterations % group == 0)
        # It restarts with a run, after steps that it has missed, and at a step from the average.
        begins_run = optimizer.stored.scalars.read().steps == 1
        restarts = (state.used != used_before) | (stepped & (begins_run | state.is_swapped))
        count = where(restarts, 0, state.count) + backend.cast(stepped, state.count.dtype)
        remaining, length = None, plan.length(progress)
        if plan.local_phase_start < 1:
            left = where(length > 0, length - progress.position + 1, count)
            remaining = backend.cast(backend.maximum(left, 1), self._dtype)
        kept = 1 - step_weight(backend.cast(count, self._dtype), remaining, length > 0)
        state = State(count, state.is_swapped & ~stepped, used, marked=used >= 0)
        return state, where(stepped, kept, 1)

    def _marked(self, values: Sequence[Tensor] | None = None) -> Tensor:
        values = values or list(map(backend.read, self._weights))
        marks = backend.in_turn(lambda index: backend.sum_of_bits(values[index]), len(values))
        return backend.cast(backend.stack(list(marks)), self._marks.dtype)

    # On the host, between steps.

    def swap_in(self) -> bool:
        """Put the average in the model, and say whether that changed anything."""
        state = self._record.read_on_host()
        swaps = not state.is_swapped and self._is_current(state)
        if swaps:
            self._swap(state)
        return swaps

    def swap_out(self) -> None:
        """Bring the training weights back."""
        state = self._record.read_on_host()
        if state.is_swapped and self._is_current(state):
            self._swap(state)

    @contextlib.contextmanager
    def swapped_in(self) -> Iterator[None]:
        swapped = self.swap_in()
        try:
            yield
        finally:
            if swapped and not self._record.read_on_host().is_swapped:
                warnings.warn(
                    "A step was taken within `averaged_weights()`, so training has gone on from "
                    "the average. Use the context only to evaluate, predict or save.",
                    stacklevel=5,
                )
            if swapped:
                self.swap_out()

    def _is_current(self, state: State) -> bool:
        """Whether the average saw the last step. One that was compiled earlier bypasses it."""
        used = self._optimizer.shared.counts.read_on_host().used
        return bool(state.count > 0 and state.used == used)

    def _swap(self, state: State) -> None:
        for_weights, for_slots = [], []
        with backend.without_gradients():
            for weight, slot, is_ours in zip(
                self._weights, self._slots, self._are_ours(state), strict=True
            ):
                # Copies, since JAX cannot hand one buffer to a step twice.
                for_slots.append(1 * backend.cast(backend.read(weight), slot.dtype))
                value = 1 * backend.cast(backend.read(slot if is_ours else weight), weight.dtype)
                if is_ours and not state.is_swapped and weight.constraint is not None:
                    value = weight.constraint(value)  # A mean of unit vectors is no unit vector.
                for_weights.append(value)
            values = [*for_weights, *for_slots, self._marked(for_weights)]

        def assign() -> None:
            for variable, value in zip(
                [*self._weights, *self._slots, self._marks], values, strict=True
            ):
                variable.assign(value)
            self._record.write_on_host(state._replace(is_swapped=not state.is_swapped, marked=True))

        try:
            assign()
        except KeyboardInterrupt:  # It must not leave some weights swapped and others not.
            assign()
            raise

    def _are_ours(self, state: State) -> list[bool]:
        """Say for each weight whether it holds what the optimizer left in it."""
        if state.marked:
            return list(keras.ops.convert_to_numpy(self._marked()) == self._marks.numpy())
        values = [backend.on_host(backend.read(weight)) for weight in self._weights]
        return list(formats.matches_checksums(values, self._marks.numpy()) | (not state.is_swapped))


def _averaged(variables: Sequence[Variable]) -> list[Variable]:
    return [v for v in variables if not keras_private.is_overwritten_by_gradient(v)]
