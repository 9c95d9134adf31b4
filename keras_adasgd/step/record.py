"""Keeps state in optimizer variables: slots, and records of scalars in a layout that can grow."""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

import keras

from keras_adasgd import backend, vectors
from keras_adasgd.backend import Tensor, Variable

# Keras saves optimizer variables by position, and skips them all if their number has changed. So a
# record has spare cells: a field that is appended later reads as 0 from every older file.
CELLS = 32

Fields = TypeVar("Fields", bound=tuple)


class Store:
    """Makes an optimizer's variables for these weights, as `descents.base.Store` describes."""

    def __init__(self, optimizer: keras.Optimizer, weights: Sequence[Variable]) -> None:
        self._optimizer, self.weights = optimizer, weights
        self.dtype = vectors.wide_dtype(weights)

    def slots(self, name: str) -> list[keras.Variable]:
        return [self._slot(weight, name) for weight in self.weights]

    def square(self, weight: Variable, side: int, name: str, initializer: str) -> keras.Variable:
        dtype, name = vectors.wide_dtype([weight]), _prefixed(weight, name)
        return self._optimizer.add_variable((side, side), initializer, dtype, name=name)

    def vector(self, length: int, name: str) -> keras.Variable:
        return self._optimizer.add_variable((length,), dtype=self.dtype, name=name)

    def _slot(self, weight: Variable, name: str) -> keras.Variable:
        if vectors.dtype_of(weight) == vectors.wide_dtype([weight]):
            return self._optimizer.add_variable_from_reference(weight, name)
        name = _prefixed(weight, name)
        return self._optimizer.add_variable(weight.shape, dtype="float32", name=name)


def _prefixed(weight: Variable, name: str) -> str:
    return getattr(weight, "path", weight.name).replace("/", "_").replace(":", "_") + f"_{name}"


class Record(Generic[Fields]):
    """One vector for the real numbers of a `NamedTuple`, then one for its counts and flags.

    Args:
        initial: The first values, as Python numbers. Their types decide where each is kept.
        dtype: That of the real numbers.
    """

    def __init__(
        self, optimizer: keras.Optimizer, name: str, initial: Fields, dtype: str = "float32"
    ) -> None:
        self._type: Any = type(initial)
        self._kinds = [type(value) for value in initial]
        self._vectors: list[tuple[keras.Variable, list[int]]] = []
        reals = [i for i, kind in enumerate(self._kinds) if kind is float]
        counts = [i for i, kind in enumerate(self._kinds) if kind is not float]
        for suffix, places, cell_dtype in (("reals", reals, dtype), ("counts", counts, "int")):
            if places:
                cells = _padded(initial, places)
                variable = optimizer.add_variable(
                    (CELLS,), _Cells(cells), cell_dtype, name=f"{name}_{suffix}"
                )
                self._vectors.append((variable, places))

    def cells(self) -> list[Tensor]:
        return [backend.read(variable) for variable, _ in self._vectors]

    def parsed(self, cells: Iterator[Tensor]) -> Fields:
        """The fields as scalars, from the next of these vectors, which `backend.fetched` gave."""
        fields: list[Tensor] = [None] * len(self._kinds)
        for (_, places), vector in zip(self._vectors, cells, strict=False):
            for place, cell in zip(places, backend.unstack(vector[: len(places)]), strict=True):
                fields[place] = cell != 0 if self._kinds[place] is bool else cell
        return self._type(*fields)

    def read(self) -> Fields:
        return self.parsed(iter(backend.fetched(self.cells())))

    def write(self, fields: Fields, only_if: Tensor | None = None) -> None:
        for variable, places in self._vectors:
            cells, old = [fields[place] for place in places], backend.read(variable)
            vector = backend.placed(backend.packed(cells, CELLS, variable.dtype), old)
            variable.assign(vector if only_if is None else backend.where(only_if, vector, old))

    def read_on_host(self) -> Fields:
        """The fields as Python numbers."""
        fields: list[Any] = [None] * len(self._kinds)
        for variable, places in self._vectors:
            for place, cell in zip(places, variable.numpy(), strict=False):
                fields[place] = cell
        return self.as_numbers(self._type(*fields))

    def as_numbers(self, fields: Fields) -> Fields:
        return self._type(*(kind(field) for kind, field in zip(self._kinds, fields, strict=True)))

    def write_on_host(self, fields: Fields) -> None:
        for variable, places in self._vectors:
            variable.assign(backend.constant(_padded(fields, places), variable.dtype))


def _padded(fields: tuple, places: list[int]) -> list[float]:
    return [fields[place] + 0 for place in places] + [0] * (CELLS - len(places))


class _Cells(keras.Initializer):
    def __init__(self, cells: list[float]) -> None:
        self._cells = cells

    def __call__(self, shape: Any, dtype: Any = None) -> Tensor:
        return backend.constant(self._cells, dtype)
