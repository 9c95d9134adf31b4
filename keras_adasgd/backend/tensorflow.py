"""Arithmetic and gradients on TensorFlow."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_adasgd.backend import defaults, keras_private
from keras_adasgd.backend.tensorflow_private import is_compiled, optimization_barrier
from keras_adasgd.backend.types import Rows, Tensor, Variable

isfinite, sqrt, exp, expm1, log = tf.math.is_finite, tf.sqrt, tf.exp, tf.math.expm1, tf.math.log
constant, zeros_like, cast, reshape = tf.constant, tf.zeros_like, tf.cast, tf.reshape
stop_gradient = tf.stop_gradient
# The product, which is 0 if the second operand is, even where the first is NaN.
times_or_zero = tf.math.multiply_no_nan
matmul, traces = tf.matmul, tf.linalg.trace
stack, taken = tf.stack, tf.gather
joined = functools.partial(tf.concat, axis=0)
total = tf.reduce_sum
row_means = functools.partial(tf.reduce_mean, axis=-1)
least = functools.partial(tf.reduce_min, axis=-1)
column_sums = functools.partial(tf.reduce_sum, axis=-2)


def _alike(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """One operand may be a Python number, which takes the other's dtype."""
    if tf.is_tensor(a):
        return a, tf.convert_to_tensor(b, a.dtype)
    return tf.convert_to_tensor(a, b.dtype), b


def where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return tf.where(condition, *_alike(a, b))


def maximum(a: Tensor, b: Tensor) -> Tensor:
    return tf.maximum(*_alike(a, b))


def minimum(a: Tensor, b: Tensor) -> Tensor:
    return tf.minimum(*_alike(a, b))


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    return tensor / (tf.sqrt(square) + epsilon)


def sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    return 2 * tf.nn.l2_loss(left) if left is right else tf.reduce_sum(left * right)


def sum_of_bits(tensor: Tensor) -> Tensor:
    """The sum of the entries' bit patterns in float32, wrapped as an int32 would be.

    It is the same in any order and on every backend, so it can be saved.
    """
    if tensor.dtype.size == 2 and is_compiled():  # XLA would skip a rounding that it then undoes.
        bits = tf.bitcast(tensor, tf.int16) + optimization_barrier(tf.constant(0, tf.int16))
        tensor = tf.bitcast(bits, tensor.dtype)
    bits = tf.cast(tf.bitcast(tf.cast(tensor, tf.float32), tf.int32), tf.int64)
    return (tf.reduce_sum(bits) + 2**31) % 2**32 - 2**31


def product(equation: str, left: Tensor, right: Tensor) -> Tensor:
    """The `einsum` of two tensors, at their dtype's precision even on a GPU with TF32."""
    multiply = functools.partial(tf.einsum, equation)
    if left.dtype != tf.float32 or not _has_tf32():
        return multiply(left, right)
    return defaults.split_product(multiply, _upper_bits, left, right)


def _upper_bits(tensor: Tensor) -> Tensor:
    """The part of each entry that TF32 holds."""
    return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(tensor, tf.int32), -(2**13)), tf.float32)


def _has_tf32() -> bool:
    """Whether TF32 is on, and a GPU supports it, as NVIDIA's do from Ampere on."""
    details = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    is_on = tf.config.experimental.tensor_float_32_execution_enabled()
    return is_on and any((gpu.get("compute_capability") or (0, 0)) >= (8, 0) for gpu in details)


def sorted_at(vector: Tensor, indices: Tensor) -> Tensor:
    """These entries, in rising or falling order."""
    return tf.math.top_k(tf.gather(vector, indices), len(indices)).values


def columns_by_falling(keys: Tensor, matrix: Tensor) -> Tensor:
    """Sort the columns of each matrix in a stack by its row of keys, in descending order."""
    return tf.gather(matrix, tf.argsort(-keys, stable=True), axis=2, batch_dims=1)


def orthonormalized(matrix: Tensor) -> Tensor:
    """The Q of the QR decomposition, for a stack of square matrices."""
    return tf.linalg.qr(matrix)[0]


def places(flat: np.ndarray, like: Variable) -> Any:
    """Indices into a flattened variable, as `gathered` takes them on its device."""
    shape = [max(side, 1) for side in like.shape] or [1]
    return np.stack(np.unravel_index(flat, shape), 1), flat, math.prod(shape[1:])


def gathered(tensor: Tensor | Rows, places: Any) -> Tensor:
    """The entries at these places, without a copy of the others on any device."""
    indices, flat, width = places
    if not isinstance(tensor, Rows):
        return tf.gather_nd(tensor if tensor.shape.rank else tensor[None], indices)
    values = tf.gather(tf.reshape(tensor.values, (-1, width)), flat % width, axis=1)
    hits = tf.cast(tensor.indices, tf.int64)[:, None] == flat // width
    return tf.reduce_sum(where(hits, values, 0), 0)


def unstack(vector: Tensor) -> Sequence[Tensor]:
    """Integers are left to be sliced, since a GPU's `unstack` copies them to the host."""
    return vector if vector.dtype.is_integer else tf.unstack(vector)


def packed(cells: Mapping[int, Tensor], length: int, dtype: str) -> Tensor:
    """A vector with these scalars by their place, and zeros elsewhere."""
    if not is_compiled():
        zero = tf.constant(0, dtype)
        return tf.stack([tf.cast(cells.get(place, zero), dtype) for place in range(length)])
    # XLA would give each part of a stack its own kernel, whereas these selections fuse into one.
    # With a stack, AdaSGD takes up to 1.2 times as long to compile for a small MLP.
    vector = tf.zeros(length, dtype)
    for place, scalar in cells.items():
        vector = tf.where(np.arange(length) == place, tf.cast(scalar, dtype), vector)
    return vector


def fusion_barrier(tensor: Tensor) -> Tensor:
    """XLA does not copy a computation past a division.

    Without this and `opaque_unstack`, a large update takes 1.7 times as long to compile.
    """
    if not is_compiled():
        return tensor
    real = tensor if tensor.dtype.is_floating else tf.cast(tensor, tf.float32)
    return tf.cast(real / optimization_barrier(tf.ones_like(real)), tensor.dtype)


def opaque_unstack(vector: Tensor) -> Sequence[Tensor]:
    """`unstack`, for scalars that each go to the update of another weight.

    XLA compiles equal kernels only once, but an index that is written into each makes them all
    differ. It does that with a scalar, and not with a vector of two different numbers.
    """
    if not is_compiled():
        return tf.unstack(vector)
    pairs = (tf.constant([index, index + 1]) for index in range(vector.shape[0]))
    return [tf.gather(vector, optimization_barrier(pair)[0]) for pair in pairs]


def on_host(tensor: Tensor) -> np.ndarray:
    """The whole tensor, even if it is spread over processes. All of them must ask for it."""
    return np.asarray(tensor)


def is_variable(candidate: object) -> bool:
    return isinstance(candidate, keras.Variable | tf.Variable)


def native(variable: Variable) -> tf.Variable:
    return variable.value if isinstance(variable, keras.Variable) else variable


def read(variable: Variable) -> Tensor:
    return tf.convert_to_tensor(native(variable))


snapshot = read


@contextlib.contextmanager
def swapped(variables: Sequence[Variable], values: Sequence[Tensor]) -> Iterator[None]:
    lent = list(map(native, variables))
    originals = [tf.identity(each) for each in lent]
    try:
        for each, value in zip(lent, values, strict=True):
            each.assign(value)
        yield
    finally:
        for each, original in zip(lent, originals, strict=True):
            each.assign(original)


def stateless_apply(optimizer: keras.Optimizer, state: Any, gradients: Any, weights: Any) -> Any:
    """Keras refuses its own on TensorFlow, so this swaps the values in for one step."""
    groups = keras_private.built_variables(optimizer), optimizer.variables
    with swapped([*groups[0], *groups[1]], [*weights, *state]):
        optimizer.apply(gradients)
        return tuple(list(map(read, group)) for group in groups)


def differentiate(
    function: Callable[[list[Tensor]], tuple[Tensor, Any]], variables: Sequence[Variable]
) -> tuple[Any, list[Any]]:
    """Call `function` on the variables' values.

    Returns:
        Its second result, and the gradients of its first, with None where there is none.
    """
    natives = [native(variable) for variable in variables]
    with tf.GradientTape() as tape:
        tape.watch(natives)
        loss, extra = function(natives)
    return extra, tape.gradient(loss, natives)


def as_gradient(given: Any, variable: Variable) -> Any:
    """What the user passed as a gradient, as a tensor or in the framework's own sparse type."""
    if isinstance(given, tf.IndexedSlices):
        values, indices = map(tf.convert_to_tensor, (given.values, given.indices))
        return tf.IndexedSlices(values, indices, given.dense_shape)
    if isinstance(given, tf.SparseTensor):
        given = tf.sparse.to_dense(given)
    return keras.ops.convert_to_tensor(given, variable.dtype)


def fits(gradient: Any, variable: Variable) -> bool:
    is_sparse = isinstance(gradient, tf.IndexedSlices)
    return is_sparse or bool(gradient.shape.is_compatible_with(variable.shape))


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor | Rows:
    if not isinstance(gradient, tf.IndexedSlices):
        return gradient
    # XLA needs static shapes, which `tf.unique` lacks, and sorts slowly.
    indices, height = gradient.indices, variable.shape[0]
    places = tf.range(tf.size(indices))
    first = tf.gather(tf.math.unsorted_segment_min(places, indices, height), indices)
    # XLA and GPUs let an index outside the table pass. It must not join another's row.
    first = tf.where((indices >= 0) & (indices < height), first, places)
    values = tf.math.unsorted_segment_sum(gradient.values, first, tf.size(indices))
    return _Rows(indices, values, first)


@dataclasses.dataclass(frozen=True)
class _Rows(Rows):
    first: Tensor  # For each entry, the first one with the same index.

    def taken_from(self, table: Tensor) -> Tensor:
        return tf.gather(table, self.indices)

    def added_to(self, table: Tensor) -> Tensor:
        # Unlike a scattered sum, this reads the old rows first. XLA can then change the table in
        # place, even if a rejected step asks for them later.
        return self.written_to(table, self.taken_from(table) + tf.gather(self.values, self.first))

    def dense(self, shape: Sequence[int]) -> Tensor:
        return self.added_to(tf.zeros(shape, self.values.dtype))

    def written_to(self, table: Tensor, rows: Tensor) -> Tensor:
        return tf.tensor_scatter_nd_update(table, self.indices[:, None], rows)
