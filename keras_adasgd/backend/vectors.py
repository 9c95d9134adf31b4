"""Linear algebra on lists of tensors, one for each weight. An entry may be sparse `Rows`."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Rows, Tensor

Part: TypeAlias = Tensor | Rows
Vector: TypeAlias = Sequence[Part]


def dtype_of(tensor: Tensor) -> str:
    return _name_of(tensor.dtype)


# An eager step asks hundreds of times.
_name_of: Callable[[Any], str] = functools.lru_cache(typed=True)(keras.backend.standardize_dtype)


def wide_dtype(tensors: Sequence[Tensor]) -> str:
    """The dtype for sums and estimates: float64 if any of the tensors has it, else float32."""
    return "float64" if any(dtype_of(tensor) == "float64" for tensor in tensors) else "float32"


def widened(tensor: Tensor) -> Tensor:
    return backend.cast(tensor, wide_dtype([tensor]))


def scalar(value: Any, dtype: str) -> Tensor:
    """A number, a variable or a tensor of any dtype, as a tensor that needs no gradient."""
    if isinstance(value, keras.Variable):
        return backend.cast(backend.read(value), dtype)
    return backend.cast(backend.stop_gradient(keras.ops.convert_to_tensor(value)), dtype)


def values_of(part: Part) -> Tensor:
    return part.values if isinstance(part, Rows) else part


def mapped(function: Callable[[Tensor], Tensor], part: Part) -> Part:
    """Apply a function that keeps zeros zero, so that rows stay rows."""
    if isinstance(part, Rows):
        return dataclasses.replace(part, values=function(part.values))
    return function(part)


def matching(part: Part, table: Tensor) -> Tensor:
    """The entries of a full tensor that line up with `values_of(part)`."""
    return part.taken_from(table) if isinstance(part, Rows) else table


def added(table: Tensor, part: Part) -> Tensor:
    part = mapped(lambda values: backend.cast(values, table.dtype), part)
    return part.added_to(table) if isinstance(part, Rows) else table + part


def dense(part: Part, shape: Sequence[int]) -> Tensor:
    return part.dense(shape) if isinstance(part, Rows) else part


def either(condition: Tensor, record: Any, other: Any) -> Any:
    """`where` for two named tuples of one type."""
    return record._make(backend.where(condition, a, b) for a, b in zip(record, other, strict=True))


def scaled_or_zero(part: Part, factor: Tensor) -> Part:
    """The product, in at least float32. A factor of 0 also turns NaN and Inf into 0."""
    dtype = wide_dtype([values_of(part)])
    factor = backend.cast(factor, dtype)
    return mapped(lambda values: backend.times_or_zero(backend.cast(values, dtype), factor), part)


def scaled(part: Part, factor: Tensor) -> Part:
    """The product, in at least float32."""

    def multiply(values: Tensor) -> Tensor:
        values = widened(values)
        return values * backend.cast(factor, values.dtype)

    return mapped(multiply, part)


def blended(old: Tensor, part: Part, weight: Tensor, *, overwrite: bool = False) -> Tensor:
    """A moving average after it has taken in `part` with this weight."""
    if isinstance(part, Rows):
        return added(scaled(old, 1 - weight), scaled(part, weight))
    part, weight = backend.cast(part, old.dtype), backend.cast(weight, old.dtype)
    return backend.lerp(old, part, weight, overwrite)


def blended_square(old: Tensor, part: Part, weight: Tensor, *, overwrite: bool = False) -> Tensor:
    """Like `blended`, for the square of `part`."""
    if isinstance(part, Rows):
        return blended(old, mapped(lambda values: values * values, part), weight)
    part, weight = backend.cast(part, old.dtype), backend.cast(weight, old.dtype)
    return backend.lerp_square(old, part, weight, overwrite)


def over_root(part: Part, mean_square: Tensor, epsilon: Tensor) -> Part:
    """part / (√mean_square + ε)."""
    square = matching(part, mean_square)
    epsilon = backend.cast(epsilon, square.dtype)
    return mapped(lambda values: backend.over_root(values, square, epsilon), part)


def entries(tensors: Sequence[Tensor]) -> int:
    return sum(math.prod(tensor.shape) for tensor in tensors)


def moved(weight: Tensor, part: Part, step_size: Tensor, *, overwrite: bool = False) -> Tensor:
    """w − α d."""
    if isinstance(part, Rows) or not dtype_of(weight) == dtype_of(part) == wide_dtype([part]):
        return added(weight, scaled(part, -step_size))
    return backend.plus_scaled(weight, part, backend.cast(-step_size, part.dtype), overwrite)


def squared_norm(vector: Vector, dtype: str) -> Tensor:
    tensors = (backend.cast(values_of(part), dtype) for part in vector)
    return functools.reduce(operator.add, (backend.sum_of_products(t, t) for t in tensors))


def inner(left: Vector, right: Vector, dtype: str) -> Tensor:
    """The Euclidean inner product. Where both entries are `Rows`, they have the same indices."""

    def product(index: int) -> Tensor:
        a, b = left[index], right[index]
        if isinstance(a, Rows) != isinstance(b, Rows):
            a, b = (a, matching(a, b)) if isinstance(a, Rows) else (matching(b, a), b)
        return backend.sum_of_products(*(backend.cast(values_of(part), dtype) for part in (a, b)))

    return functools.reduce(operator.add, backend.in_turn(product, len(left)))
