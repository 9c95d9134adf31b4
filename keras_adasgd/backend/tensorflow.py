"""TensorFlow, with `tf.distribute`."""

import contextlib
import dataclasses
import functools
import math
import typing
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_adasgd.backend import tensorflow_private as private
from keras_adasgd.backend.types import (
    AdamKernel,
    Function,
    Revision,
    Rows,
    Tensor,
    Variable,
)

# Elementwise. One operand may be a Python number, which takes the other's dtype.
isfinite = tf.math.is_finite
sqrt = tf.sqrt
exp = tf.exp
expm1 = tf.math.expm1
log = tf.math.log
stop_gradient = tf.stop_gradient
zeros_like = tf.zeros_like
cast = tf.cast
# The product, which is 0 if the second operand is, even where the first is NaN.
times_or_zero = tf.math.multiply_no_nan
constant = tf.constant
reshape = tf.reshape
traces = tf.linalg.trace
stack = tf.stack
joined = functools.partial(tf.concat, axis=0)
unstack = tf.unstack
taken = tf.gather
total = tf.reduce_sum
row_sums = functools.partial(tf.reduce_sum, axis=-1)
row_means = functools.partial(tf.reduce_mean, axis=-1)
least = functools.partial(tf.reduce_min, axis=-1)
column_sums = functools.partial(tf.reduce_sum, axis=-2)
add_all = tf.add_n

# A context for work on the host, even while a step is being traced.
outside_graph = tf.init_scope
# A context in which nothing is recorded for differentiation, and NaN is no cause for a warning.
without_gradients = contextlib.nullcontext

uncompiled = private.uncompiled
add_to_checkpoint = private.add_to_checkpoint
end_checkpoint_positions = private.end_checkpoint_positions


def _alike(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    if tf.is_tensor(a):
        return a, tf.convert_to_tensor(b, a.dtype)
    return tf.convert_to_tensor(a, b.dtype), b


def where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return tf.where(condition, *_alike(a, b))


def maximum(a: Tensor, b: Tensor) -> Tensor:
    return tf.maximum(*_alike(a, b))


def minimum(a: Tensor, b: Tensor) -> Tensor:
    return tf.minimum(*_alike(a, b))


def zero(dtype: str, like: Tensor) -> Tensor:
    """A scalar on the device of another tensor."""
    return tf.constant(0, dtype)


def small(tensor: Tensor) -> Tensor:
    """A few numbers, in the form in which arithmetic on them is cheapest without a wait."""
    return tensor


def placed(value: Tensor, like: Tensor) -> Tensor:
    """The way back from `small`, to the device of another tensor."""
    return value


def kept(array: np.ndarray, like: Tensor) -> Tensor:
    """A constant that many steps will use, in the form of `small(like)`."""
    return array


def packed(cells: Mapping[int, Tensor], length: int, dtype: str) -> Tensor:
    """A vector with these scalars by their place, and zeros elsewhere."""
    if not private.is_compiled():
        zero = tf.constant(0, dtype)
        return tf.stack([tf.cast(cells.get(place, zero), dtype) for place in range(length)])
    # XLA would give each part of a stack its own kernel, whereas these selections fuse into one.
    vector = tf.zeros(length, dtype)
    for place, scalar in cells.items():
        vector = tf.where(np.arange(length) == place, tf.cast(scalar, dtype), vector)
    return vector


def computed_once(tensor: Tensor) -> Tensor:
    """Return the tensor unchanged, but keep XLA from recomputing it for every weight.

    XLA would copy the whole computation into the kernel of each weight's update, and take ten times
    as long to compile. It does not copy past a division.
    """
    if not private.is_compiled():
        return tensor
    real = tensor if tensor.dtype.is_floating else tf.cast(tensor, tf.float32)
    return tf.cast(real / private.optimization_barrier(tf.ones_like(real)), tensor.dtype)


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor) -> Tensor:
    return tensor + other * factor


def over_root(tensor: Tensor, square: Tensor, epsilon: Tensor) -> Tensor:
    return tensor / (tf.sqrt(square) + epsilon)


def sum_of_squares(tensor: Tensor) -> Tensor:
    return 2 * tf.nn.l2_loss(tensor)  # One pass, and no temporary.


def sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    return tf.reduce_sum(left * right)


def sum_of_bits(tensor: Tensor) -> Tensor:
    """The sum of the entries' bit patterns in float32, wrapped as an int32 would be.

    It is the same in any order and on every backend, so it can be saved.
    """
    bits = tf.cast(tf.bitcast(tf.cast(tensor, tf.float32), tf.int32), tf.int64)
    return (tf.reduce_sum(bits) + 2**31) % 2**32 - 2**31


def on_host(tensor: Tensor) -> np.ndarray:
    """The whole tensor, even if it is spread over processes. All of them must ask for it."""
    return np.asarray(tensor)


def places(flat: np.ndarray, shape: Sequence[int], like: Variable) -> Any:
    """Indices into a flattened tensor, as `gathered` takes them on the device of a variable."""
    shape = [max(side, 1) for side in shape] or [1]
    return np.stack(np.unravel_index(flat, shape), 1), flat, math.prod(shape[1:])


def gathered(tensor: Tensor | Rows, places: Any) -> Tensor:
    """The entries at these places, without a copy of the others on any device."""
    indices, flat, width = places
    if not isinstance(tensor, Rows):
        return tf.gather_nd(tensor if tensor.shape.rank else tensor[None], indices)
    values = tf.gather(tf.reshape(tensor.values, (-1, width)), flat % width, axis=1)
    hits = tf.cast(tensor.indices, tf.int64)[:, None] == flat // width
    return tf.reduce_sum(where(hits, values, 0), 0)


def shares(tensor: Tensor) -> Sequence[Tensor]:
    """`unstack`, for parts that each go to the update of another weight.

    XLA compiles equal kernels only once, but an index that is written into each makes them all
    differ. It does that with a scalar, and not with a vector of two different numbers.
    """
    if not private.is_compiled():
        return tf.unstack(tensor)
    pairs = (tf.constant([index, index + 1]) for index in range(tensor.shape[0]))
    return [tf.gather(tensor, private.optimization_barrier(pair)[0]) for pair in pairs]


def sorted_at(vector: Tensor, indices: Tensor) -> Tensor:
    """These entries, in rising or falling order."""
    return tf.math.top_k(tf.gather(vector, indices), len(indices)).values


def matmul(
    left: Tensor, right: Tensor, *, transpose_left: bool = False, transpose_right: bool = False
) -> Tensor:
    """The product of two matrices or stacks, at the precision that the user has chosen."""
    return tf.matmul(left, right, transpose_left, transpose_right)


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    return matrix - column * row


def product(equation: str, left: Tensor, right: Tensor) -> Tensor:
    """The `einsum` of two tensors, at no less than their dtype's precision."""
    dtype = left.dtype
    # TF32 cannot be switched off for one operation.
    if tf.config.experimental.tensor_float_32_execution_enabled() and _has_tf32():
        left, right = tf.cast(left, tf.float64), tf.cast(right, tf.float64)
    return tf.cast(tf.einsum(equation, left, right), dtype)


def _has_tf32() -> bool:
    """Whether a GPU supports TF32, as NVIDIA's do from Ampere on."""
    details = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    return any((gpu.get("compute_capability") or (0, 0)) >= (8, 0) for gpu in details)


def columns_by_falling(keys: Tensor, matrix: Tensor) -> Tensor:
    """Sort the columns of each matrix in a stack by its row of keys, in descending order."""
    return tf.gather(matrix, tf.argsort(-keys, stable=True), axis=2, batch_dims=1)


def orthonormalized(matrix: Tensor) -> Tensor:
    """The Q of the QR decomposition, for a stack of square matrices."""
    return tf.linalg.qr(matrix)[0]


def is_variable(candidate: object) -> bool:
    return isinstance(candidate, keras.Variable | tf.Variable)


def voids_trace(variable: Variable) -> bool:
    """Whether the current trace will be discarded because it made this variable.

    `tf.function` runs a second trace in place of one that made variables. It gives those a class
    of their own.
    """
    return private.is_made_by_trace(native(variable))


def is_eager(tensor: Tensor) -> bool:
    """Whether the value can be looked at now, as it cannot while a step is traced."""
    return tf.executing_eagerly() and replica_count() == 1


def makes_host_wait(tensor: Tensor) -> bool:
    """Whether looking at the value would stall an accelerator that Python runs ahead of."""
    return False


def native(variable: Variable) -> tf.Variable:
    return variable.value if isinstance(variable, keras.Variable) else variable


def read(variable: Variable) -> Tensor:
    """The variable's present value. On PyTorch it follows later assignments: see `snapshot`."""
    return tf.convert_to_tensor(native(variable))


# The variable's present value, whatever is assigned later.
snapshot = read


def store(variable: keras.Variable, value: Tensor) -> None:
    """Assign a value of the right shape and dtype, which may be `small`."""
    variable.assign(value)


def in_turn(make: Callable[[int], Tensor], count: int) -> Iterator[Tensor]:
    """`make(index)` for one index after the other, so that few temporaries exist at a time."""
    previous: list[Tensor] = []
    for index in range(count):
        with tf.control_dependencies(tf.nest.flatten(previous)):
            previous = [make(index)]
        yield previous[0]


def adam_kernel() -> AdamKernel | None:
    """Return an in-place Adam kernel, or None if the plain formulas are about as fast."""
    return None


def branch(
    condition: Tensor, then: Callable[[], Any], otherwise: Callable[[], Any] = lambda: None
) -> Any:
    """A real branch, of which only one side is computed."""
    with kept_whole():
        return tf.cond(condition, then, otherwise)


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    """Yield each revision's result if the condition holds, and else its old tensors.

    One follows the other, and takes the memory of those before it if the caller stores each result.
    """

    def in_branch(index: int) -> list[Tensor]:
        revised, old = revisions[index]
        return branch(condition, lambda: revised(old), lambda: old)

    # XLA copies what passes through a branch, but runs a loop in place. This one runs at most once.
    def if_due(revised: Callable[[Any], Any], old: Any) -> Any:
        first = condition, old
        return tf.while_loop(lambda due, _: due, lambda _, old: (False, revised(old)), first)[1]

    if not private.is_compiled():
        return in_turn(in_branch, len(revisions))
    # With a loop around all, the host of a GPU asks for the condition only once.
    functions, groups = zip(*revisions, strict=True)
    return if_due(lambda groups: list(map(if_due, functions, groups)), list(groups))


def following(earlier: list[Tensor]) -> contextlib.AbstractContextManager[Any]:
    """What a graph does within this waits for `earlier`. XLA needs `after` for that."""
    return tf.control_dependencies(earlier)


def after(earlier: Tensor, tensor: Tensor) -> Tensor:
    """Return the tensor unchanged, but only once `earlier` has been computed."""
    if not private.is_compiled():
        with tf.control_dependencies([earlier]):
            return tf.identity(tensor)
    # XLA orders its work by nothing but the flow of data. It does not see that this factor is 1.
    return tensor * maximum(tf.cast(tf.reshape(earlier, [-1])[0] > 0, tensor.dtype), 1)


def if_needed(condition: Tensor, compute: Callable[[], Any], unused: Any) -> Any:
    """Return `compute()`. If the condition is false, `unused` may stand in for it."""
    return branch(condition, compute, lambda: unused) if may_branch() else compute()


@contextlib.contextmanager
def kept_whole() -> Iterator[None]:
    """Keeps a branch or a loop one operation, as it can be if there is only the CPU to run on.

    TensorFlow would otherwise take it apart, and run the whole step with its slower scheduler.
    """
    accelerated = any(device.device_type != "CPU" for device in tf.config.get_visible_devices())
    if tf.executing_eagerly() or accelerated or tf.distribute.has_strategy():
        yield
        return
    graph = tf.compat.v1.get_default_graph()
    earlier = len(graph.get_operations())
    yield
    for operation in graph.get_operations()[earlier:]:
        if operation.type.endswith(("If", "While")):
            private.keep_whole(operation)


def may_branch() -> bool:
    """Replicas cannot meet inside a branch, and XLA does better to fuse a choice into an update."""
    return replica_count() == 1 and not private.is_compiled()


@contextlib.contextmanager
def swapped(variables: Sequence[Variable], values: Sequence[Tensor]) -> Iterator[None]:
    """Give other values, for a while, to variables that are read without asking Keras."""
    lent = list(map(native, variables))
    originals = [tf.identity(each) for each in lent]
    try:
        for each, value in zip(lent, values, strict=True):
            each.assign(value)
        yield
    finally:
        for each, original in zip(lent, originals, strict=True):
            each.assign(original)


def traced_if_eager(function: Function) -> Function:
    """Decorates a pure function of many scalar operations, to save an eager step their dispatch.

    Its positional arguments that are floats or dataclasses are settings. All others are tensors, or
    records of them. In a graph it is traced in line: a function of its own would take longer to
    optimize than its operations take to trace.
    """
    # A trace does not outlive the context that it was made in, which test suites reset.
    caches: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def traced(settings: tuple[Any, ...]) -> Callable[..., Any]:
        def call(*tensors: Any, **named: Any) -> Any:
            pairs = zip(tensors, settings, strict=True)
            return function(*(t if setting is None else setting for t, setting in pairs), **named)

        return tf.function(call, autograph=False)

    @functools.wraps(function)
    def wrapper(*args: Any, **named: Any) -> Any:
        if not tf.executing_eagerly():
            return function(*args, **named)
        settings: tuple[Any, ...] = tuple(
            arg if isinstance(arg, float) or dataclasses.is_dataclass(arg) else None for arg in args
        )
        tensors = (arg if s is None else None for arg, s in zip(args, settings, strict=True))
        if (context := private.eager_context()) not in caches:
            caches[context] = functools.lru_cache(maxsize=64)(traced)
        return caches[context](settings)(*tensors, **named)

    return typing.cast(Function, wrapper)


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


def as_gradient(given: Any, variable: Variable) -> Any:
    """What the user passed as a gradient, as a tensor or in the framework's own sparse type."""
    if isinstance(given, tf.IndexedSlices):
        return tf.IndexedSlices(
            tf.convert_to_tensor(given.values),
            tf.convert_to_tensor(given.indices),
            given.dense_shape,
        )
    if isinstance(given, tf.SparseTensor):
        given = tf.sparse.to_dense(given)
    return keras.ops.convert_to_tensor(given, variable.dtype)


def fits(gradient: Any, variable: Variable) -> bool:
    is_sparse = isinstance(gradient, tf.IndexedSlices)
    return is_sparse or bool(gradient.shape.is_compatible_with(variable.shape))


def standardize_gradient(gradient: Any, variable: Variable) -> Tensor | Rows:
    """A dense tensor, or `Rows` in place of the framework's own sparse type."""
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


def distribution_scope(variable: Variable) -> contextlib.AbstractContextManager[Any]:
    """Return the scope of the strategy that made this variable, for those that are made later."""
    strategy = getattr(native(variable), "distribute_strategy", None)
    return (
        strategy.scope()
        if strategy and not tf.distribute.has_strategy()
        else contextlib.nullcontext()
    )


def replica_count() -> int:
    """The number of copies of the step that run side by side, each on a part of the batch."""
    return tf.distribute.get_strategy().num_replicas_in_sync


def sum_over_replicas(tensors: list[Any]) -> list[Any]:
    if replica_count() == 1:
        return tensors
    context = tf.distribute.get_replica_context()
    summed: dict[int, Any] = {}
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):  # One sum takes one dtype.
        alike = {index: tensor for index, tensor in enumerate(tensors) if tensor.dtype == dtype}
        summed |= context.all_reduce(tf.distribute.ReduceOp.SUM, alike)
    return [summed[index] for index in range(len(tensors))]


def check_distribution() -> None:
    """Refuse a way of distributing the work under which no step of ours can run."""
    if isinstance(tf.distribute.get_strategy(), tf.distribute.ParameterServerStrategy):
        raise ValueError(
            "Under ParameterServerStrategy, workers step at the same time. This optimizer reads "
            "the weights and its estimates and writes them back whole, so they would undo each "
            "other's steps. Use a synchronous strategy: MirroredStrategy or "
            "MultiWorkerMirroredStrategy."
        )
