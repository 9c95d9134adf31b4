"""Keeps state in optimizer variables: slots, and records of scalars in a layout that can grow."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar, cast

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.common import vectors

# Keras saves optimizer variables by position, and skips them all if their number has changed. So a
# record has spare cells: a field that is appended later reads as 0 from every older file.
CELLS = 32

Fields = TypeVar("Fields", bound=tuple)


def add_slot(optimizer: keras.Optimizer, weight: Variable, name: str) -> keras.Variable:
    """Zeros in the weight's shape, and in at least float32."""
    if vectors.dtype_of(weight) == vectors.wide_dtype([weight]):
        return optimizer.add_variable_from_reference(weight, name)
    prefix = getattr(weight, "path", weight.name).replace("/", "_").replace(":", "_")
    dtype = vectors.wide_dtype([weight])
    return optimizer.add_variable(weight.shape, dtype=dtype, name=f"{prefix}_{name}")


def clear(variables: Iterable[keras.Variable]) -> None:
    for variable in variables:
        variable.assign(keras.ops.zeros(variable.shape, variable.dtype))


class Record(Generic[Fields]):
    """One vector for the real numbers of a `NamedTuple`, then one for its counts and flags.

    Args:
        initial: The first values, as Python numbers. Their types decide where each is kept.
        dtype: The dtype of the real numbers.
        cells: Each field's place in its vector. By default they follow each other.
    """

    def __init__(
        self,
        optimizer: keras.Optimizer,
        name: str,
        initial: Fields,
        dtype: str = "float32",
        cells: Mapping[str, int] | None = None,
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
                initializer = _Cells(_padded(initial, places))
                variable = optimizer.add_variable(
                    (CELLS,), initializer, cell_dtype, name=f"{name}_{suffix}"
                )
                self._vectors.append((variable, places))

    def cells(self) -> list[Tensor]:
        return [backend.snapshot(variable) for variable, _ in self._vectors]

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
        return self.parsed(iter(backend.fetched(self.cells())))

    def write(self, fields: Fields, only_if: Tensor | None = None) -> None:
        for variable, places in self._vectors:
            old = backend.read(variable)
            vector = backend.packed({place: fields[i] for i, place in places.items()}, old)
            variable.assign(vector if only_if is None else backend.where(only_if, vector, old))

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
            variable.assign(backend.constant(_padded(fields, places), variable.dtype))


def _padded(fields: tuple, places: dict[int, int]) -> list[float]:
    cells: list[float] = [0] * CELLS
    for index, place in places.items():
        cells[place] = fields[index] + 0
    return cells


class _Cells(keras.Initializer):
    def __init__(self, cells: list[float]) -> None:
        self._cells = cells

    def __call__(self, shape: Any, dtype: Any = None) -> Tensor:
        return backend.constant(self._cells, dtype)
