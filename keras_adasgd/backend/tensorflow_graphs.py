"""Tracing and control flow on TensorFlow."""

import dataclasses
import functools
import typing
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_adasgd.backend import tensorflow_private as private
from keras_adasgd.backend.tensorflow import maximum, native, read
from keras_adasgd.backend.tensorflow_replicas import loop_over_replicas, replica_count
from keras_adasgd.backend.types import Function, Nesting, Revision, Rows, State, Tensor, Variable

outside_graph = tf.init_scope


def is_eager(tensor: Tensor) -> bool:
    """Whether the value can be looked at now, as it cannot while a step is traced."""
    return tf.executing_eagerly() and replica_count() == 1


def will_retrace(variable: Variable) -> bool:
    """`tf.function` runs a second trace in place of one that made variables.

    Without skipping the update in the first, a transformer's first step takes 1.3 times as long.
    """
    return private.is_made_by_trace(native(variable))


def traced_if_eager(function: Function) -> Function:
    """Positional arguments that are floats or dataclasses are settings, and all others tensors.

    Without this, an eager step of a small MLP takes 1.5 times as long. In a graph the function is
    traced in line: one of its own would take longer to optimize than its operations take to trace.
    """
    # A trace does not outlive the context that it was made in, which test suites reset.
    caches: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def traced(settings: tuple[Any, ...]) -> Callable[..., Any]:
        def call(*tensors: Any) -> Any:
            pairs = zip(tensors, settings, strict=True)
            return function(*(t if setting is None else setting for t, setting in pairs))

        return tf.function(call, autograph=False)

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        if not tf.executing_eagerly():
            return function(*args)
        settings: tuple[Any, ...] = tuple(
            arg if isinstance(arg, float) or dataclasses.is_dataclass(arg) else None for arg in args
        )
        tensors = (arg if s is None else None for arg, s in zip(args, settings, strict=True))
        if (context := private.eager_context()) not in caches:
            caches[context] = functools.lru_cache(maxsize=64)(traced)
        return caches[context](settings)(*tensors)

    return typing.cast(Function, wrapper)


def nesting_probe() -> Callable[[], Nesting]:
    home = tf.compat.v1.get_default_graph()

    def nesting() -> Nesting:
        graph, found = tf.compat.v1.get_default_graph(), Nesting.SAME_GRAPH
        while graph is not home and not tf.executing_eagerly():
            if not getattr(graph, "is_control_flow_graph", False):
                return Nesting.FUNCTION
            graph, found = graph.outer_graph, Nesting.CONTROL_FLOW
        return found

    return nesting


def function_probe() -> Callable[[], bool]:
    """One that was traced earlier runs no Python, and so reads and assigns without asking Keras."""
    if tf.executing_eagerly():
        return lambda: replica_count() == 1
    graph = tf.compat.v1.get_default_graph()
    earlier = len(graph.get_operations())
    return lambda: any(
        operation.type == "StatefulPartitionedCall"
        and any(tensor.dtype == tf.resource for tensor in operation.inputs)
        for operation in graph.get_operations()[earlier:]
    )


def _may_branch() -> bool:
    """Replicas cannot meet inside a branch, and XLA does better to fuse a choice into an update."""
    return replica_count() == 1 and not private.is_compiled()


def if_needed(condition: Tensor, compute: Callable[[], Any], unused: Any) -> Any:
    return tf.cond(condition, compute, lambda: unused) if _may_branch() else compute()


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    def assign(make: Callable[[int], Tensor]) -> None:
        for variable, value in zip(variables, in_turn(make, len(variables)), strict=True):
            variable.assign(value)

    if variables and _may_branch():
        tf.cond(condition, lambda: assign(make_value), lambda: None)
    else:
        assign(lambda index: tf.where(condition, make_value(index), read(variables[index])))


def assign_rows_if(condition: Tensor, variable: Variable, changed: Tensor, rows: Rows) -> None:
    """Like `assign_if`, for a table that differs from the variable only in these rows."""
    if _may_branch():
        assign_if(condition, [variable], lambda _: changed)
        return
    chosen = tf.where(condition, rows.taken_from(changed), rows.taken_from(read(variable)))
    variable.assign(rows.written_to(changed, chosen))


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    def in_branch(index: int) -> list[Tensor]:
        revised, old = revisions[index]
        return tf.cond(condition, lambda: revised(old), lambda: old)

    # XLA copies what passes through a branch, but runs a loop in place. This one runs at most once.
    def if_due(revised: Callable[[Any], Any], old: Any) -> Any:
        first = condition, old
        return tf.while_loop(lambda due, _: due, lambda _, old: (False, revised(old)), first)[1]

    if not private.is_compiled():
        return in_turn(in_branch, len(revisions))
    # With a loop around all, the host of a GPU asks for the condition only once.
    functions, groups = zip(*revisions, strict=True)
    return if_due(lambda groups: list(map(if_due, functions, groups)), list(groups))


def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    def loop(step: Callable[[State], State], start: State) -> State:
        return tf.while_loop(keep_going, lambda current: (step(current),), (start,))[0]

    if replica_count() > 1:
        return loop_over_replicas(loop, advance, state)
    return loop(advance, state)


def in_turn(make: Callable[[int], Tensor], count: int) -> Iterator[Tensor]:
    previous: list[Tensor] = []
    for index in range(count):
        with tf.control_dependencies(tf.nest.flatten(previous)):
            previous = [make(index)]
        yield previous[0]


def after(earlier: Tensor, tensor: Tensor, others: Any) -> tuple[Tensor, Any]:
    # XLA orders its work by nothing but the flow of data. It does not see that this factor is 1.
    if private.is_compiled():
        return tensor * maximum(tf.cast(tf.reshape(earlier, [-1])[0] > 0, tensor.dtype), 1), others
    with tf.control_dependencies([earlier]):
        both = tensor, others
        return keras.tree.map_structure(lambda t: None if t is None else tf.identity(t), both)
