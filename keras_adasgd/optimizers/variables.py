"""Keeps state in optimizer variables: slots, records of scalars, and all that `update` needs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, cast

import keras
import numpy as np

from keras_adasgd import backend, formats
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors
from keras_adasgd.core import soap, update
from keras_adasgd.core.moments import Moments, Side
from keras_adasgd.core.sizes import SAMPLE, Layout, matrix_shape
from keras_adasgd.optimizers.anchors import Anchors

Fields = TypeVar("Fields", bound=tuple)


def add_slot(optimizer: keras.Optimizer, weight: Variable, name: str) -> keras.Variable:
    """Zeros in the weight's shape, and in at least float32."""
    if vectors.dtype_of(weight) == vectors.wide_dtype([weight]):
        return optimizer.add_variable_from_reference(weight, name)
    prefix = getattr(weight, "path", weight.name).replace("/", "_").replace(":", "_")
    dtype, layout = vectors.wide_dtype([weight]), keras_private.layout_of(weight)
    return optimizer.add_variable(weight.shape, dtype=dtype, layout=layout, name=f"{prefix}_{name}")


class Record(Generic[Fields]):
    """One vector for the real numbers of a `NamedTuple`, then one for its counts and flags.

    Args:
        initial: The first values, as Python numbers. Their types decide where each is kept.
        cells: Each field's place in its vector. By default they follow each other.
        dtype: The dtype of the real numbers.
    """

    def __init__(
        self,
        optimizer: keras.Optimizer,
        name: str,
        initial: Fields,
        cells: formats.Cells | None = None,
        dtype: str = "float32",
    ) -> None:
        self._type: Any = type(initial)
        self._kinds = [type(value) for value in initial]
        # Each variable, with the cell of each field that it holds, by the field's index.
        self._vectors: list[tuple[keras.Variable, dict[int, int]]] = []
        reals = [i for i, kind in enumerate(self._kinds) if kind is float]
        counts = [i for i, kind in enumerate(self._kinds) if kind is not float]
        for suffix, indices, cell_dtype in (("reals", reals, dtype), ("counts", counts, "int")):
            if indices:
                names = cast(NamedTuple, initial)._fields
                places = {i: cells[names[i]] if cells else n for n, i in enumerate(indices)}
                variable = optimizer.add_variable(
                    (formats.CELLS,), _padded(initial, places), cell_dtype, name=f"{name}_{suffix}"
                )
                self._vectors.append((variable, places))

    def cells(self) -> list[Tensor]:
        return [backend.read(variable) for variable, _ in self._vectors]

    def parsed(self, cells: Iterator[Tensor]) -> Fields:
        """The fields as scalars, from the next of these vectors."""
        fields: list[Tensor] = [None] * len(self._kinds)
        for (_, places), vector in zip(self._vectors, cells, strict=False):
            scalars = backend.unstack(vector[: max(places.values()) + 1])
            for index, place in places.items():
                cell = scalars[place]
                fields[index] = cell != 0 if self._kinds[index] is bool else cell
        return self._type(*fields)

    def read(self) -> Fields:
        return self.parsed(map(backend.small, self.cells()))

    def write(self, fields: Fields) -> None:
        for variable, places in self._vectors:
            cells = {place: fields[index] for index, place in places.items()}
            backend.store(variable, backend.packed(cells, formats.CELLS, variable.dtype))

    def read_on_host(self) -> Fields:
        """The fields as Python numbers."""
        fields: list[Any] = [None] * len(self._kinds)
        for variable, places in self._vectors:
            cells = variable.numpy()
            for index, place in places.items():
                fields[index] = self._kinds[index](cells[place])
        return self._type(*fields)

    def write_on_host(self, fields: Fields) -> None:
        for variable, places in self._vectors:
            variable.assign(_padded(fields, places)(variable.shape, variable.dtype))

    def change_on_host(self, **changes: Any) -> None:
        self.write_on_host(self._type._replace(self.read_on_host(), **changes))


def _padded(fields: tuple, places: dict[int, int]) -> Callable[..., Tensor]:
    """Return an initializer of the vector that holds these fields."""
    cells = np.zeros(formats.CELLS)
    for index, place in places.items():
        cells[place] = fields[index]
    return lambda shape, dtype: backend.constant(cells.astype(dtype), dtype)


class Unused(NamedTuple):
    """Holds the two positions at which AdaSGD keeps its record of outliers."""

    last_loss: Tensor = 0.0
    batches: Tensor = 0


class Variables:
    """The state of `update` in its saved order. Keras's own slots lie between its two parts.

    Args:
        longest_side: The longest side or block of a kernel that is rotated, or 0 for AdaAdam.

    Attributes:
        moments: Each weight's `Moments`, with variables in place of the tensors.
        anchors: None until a run needs them. They follow the second part, as does an average.
    """

    def __init__(self, optimizer: Any, weights: Sequence[Variable], longest_side: int) -> None:
        self.weights, self._dtype = list(weights), vectors.wide_dtype(weights)
        optimizer._add_shared_state(weights, Unused())
        self._run, self._rate, self._longest_side = optimizer._run, optimizer._rate, longest_side
        self.scalars = Record(optimizer, "rule", update.Scalars(), formats.SCALARS, self._dtype)
        means = [add_slot(optimizer, weight, "mean") for weight in weights]
        squares = [add_slot(optimizer, weight, "mean_square") for weight in weights]
        self.moments = list(map(Moments, means, squares))
        self.anchors: Anchors | None = None
        self._add_sides(optimizer, in_blocks=False)
        self._first_part = len(optimizer.variables)
        backend.end_checkpoint_positions(optimizer)  # Formats 1 and 2 go on differently.

    def add_second_part(
        self, optimizer: keras.Optimizer, layout: Layout, *, damps: bool, amsgrad: bool
    ) -> None:
        def zeros(name: str, *shape: int) -> keras.Variable:
            return optimizer.add_variable(shape, dtype=self._dtype, name=name)

        self._of_keras, count = len(optimizer.variables) - self._first_part, len(self.weights)
        *shapes, _ = update.Tensors((count, SAMPLE), *[(count,)] * 5)._asdict().items()
        self._tensors = [zeros(f"tensor_{name}", *shape) for name, shape in shapes]
        matrices = layout.matrices if damps else {}
        self._directions = [
            zeros(f"leading_direction_{slot}", rows, 1) for slot, (rows, _) in matrices.items()
        ]
        if matrices:  # Formats 3 and 4 used this position.
            zeros("unused", 2, len(matrices))
        self._bursts = None
        if self._longest_side:
            self._bursts = Record(optimizer, "bursts", soap.Bursts(), dtype=self._dtype)
        for slot, weight in enumerate(self.weights if amsgrad else ()):
            highest = add_slot(optimizer, weight, "highest_square")
            self.moments[slot] = self.moments[slot]._replace(highest=highest)
        self._end_of_format_3 = len(optimizer.variables)
        self.highest_rates = zeros("tensor_highest_rates", count)
        self._tensors.append(self.highest_rates)
        self._add_sides(optimizer, in_blocks=True)
        self._second_part = optimizer.variables[self._first_part + self._of_keras :]
        backend.add_to_checkpoint(optimizer, "later_state", self._second_part)

    def _add_sides(self, optimizer: keras.Optimizer, *, in_blocks: bool) -> None:
        def add(name: str, shape: tuple[int, ...], dtype: str) -> keras.Variable:
            # With the weight's name in it, a layout for the weight would match this too.
            name = f"{name}_{len(optimizer.variables)}"
            return optimizer.add_variable(shape, functools.partial(_fresh, name), dtype, name=name)

        for slot, weight in enumerate(self.weights if self._longest_side else ()):
            lengths, dtype = matrix_shape(weight) or (), vectors.wide_dtype([weight])
            for axis, length in sorted(enumerate(lengths), key=lambda pair: -pair[1]):
                shape = soap.side_shape(length, lengths[1 - axis], self._longest_side)
                if shape and (len(shape) == 3) == in_blocks:
                    sides = list(self.moments[slot].sides or (None, None))
                    sides[axis] = Side(add("factor", shape, dtype), add("basis", shape, dtype))
                    self.moments[slot] = self.moments[slot]._replace(sides=tuple(sides))

    def __len__(self) -> int:
        """The number of the optimizer's variables up to the end of the second part."""
        return self._first_part + self._of_keras + len(self._second_part)

    def from_earlier_format(self, saved: list[Any], of_average: int) -> list[Any]:
        """Add and drop variables. A file of format 3 may end with `of_average` of an average."""
        fresh = [_fresh(v.name, v.shape, v.dtype) for v in self._second_part]
        start, end = len(self) - len(fresh), self._end_of_format_3
        shapes = [value.shape for value in saved[start:end]]
        if len(saved) - end in (0, of_average) and shapes == [
            v.shape for v in fresh[: end - start]
        ]:
            return saved[:end] + fresh[end - start :] + saved[end:]
        counts = self._first_part, len(self.weights), self._of_keras
        return formats.without_trials(saved, fresh, *counts)

    def read(self) -> update.State:
        tensors = update.Tensors._make(backend.small(backend.read(v)) for v in self._tensors)
        directions = list(map(backend.read, self._directions)) or None
        records = self._run.read(), self._rate.read(), self.scalars.read()
        bursts = self._bursts.read() if self._bursts else None
        anchors = self.anchors.read() if self.anchors else None
        return update.State(*records, tensors, directions, bursts, anchors)

    def write(self, state: update.State, old: update.State) -> None:
        if self.anchors and state.restraint and old.restraint:
            self.anchors.write(state.restraint, old.restraint)
        self._run.write(state.run)
        self._rate.write(state.rate)
        self.scalars.write(state.scalars)
        if self._bursts and state.bursts:
            self._bursts.write(state.bursts)
        pairs = list(zip(self._tensors, state.tensors, strict=True))
        pairs += zip(self._directions, state.damping or (), strict=True)
        for variable, value in pairs:
            backend.store(variable, value)

    def read_moments(self, slot: int) -> Moments:
        return keras.tree.map_structure(
            lambda variable: None if variable is None else backend.read(variable),
            self.moments[slot],
        )

    def write_moments(self, slot: int, new: Moments, old: Moments) -> None:
        """Store the parts of `new` that are not those of `old`."""
        for variable, value, was in zip(
            *map(keras.tree.flatten, (self.moments[slot], new, old)), strict=True
        ):
            if value is not was:
                backend.store(variable, value)

    def forget(self) -> None:
        """Clear all that the first gradient of a new run would not overwrite."""
        self.scalars.write_on_host(update.Scalars())
        bases = [side.basis for moments in self.moments for side in moments.sides if side]
        for variable in [*self._second_part, *bases]:
            variable.assign(_fresh(variable.name, variable.shape, variable.dtype))


def _fresh(name: str, shape: Sequence[int], dtype: str) -> np.ndarray:
    """A basis starts as the identity, and all else as zeros."""
    zeros = np.zeros(shape, dtype)
    return zeros + np.eye(shape[-1], dtype=dtype) if name.startswith("basis") else zeros
