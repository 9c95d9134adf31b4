"""Optimizer variables of two kinds: a slot for a weight, and a record of scalars."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar, cast

import keras
import numpy as np

from keras_adasgd import backend, formats
from keras_adasgd.backend import Tensor, Variable, keras_private, vectors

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
        return self.parsed(map(backend.maybe_numpy, self.cells()))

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
