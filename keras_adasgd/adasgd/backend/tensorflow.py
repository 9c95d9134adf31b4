"""Trials on TensorFlow."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from keras_adasgd.adasgd.backend.defaults import *  # noqa: F403
from keras_adasgd.adasgd.backend.defaults import Nesting, State
from keras_adasgd.backend import Rows, Tensor, Variable
from keras_adasgd.backend.tensorflow import (
    branch,
    in_turn,
    kept_whole,
    may_branch,
    read,
    replica_count,
    uncompiled,
)
from keras_adasgd.backend.tensorflow import swapped as swapped


def _assign_in_turn(variables: Sequence[Variable], make_value: Callable[[int], Tensor]) -> None:
    for variable, value in zip(variables, in_turn(make_value, len(variables)), strict=True):
        variable.assign(value)


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    """Assign `make_value(index)` in turn if the condition holds. Else no bit changes."""
    if not variables:
        return
    if may_branch():
        branch(condition, lambda: _assign_in_turn(variables, make_value))
    else:
        _assign_in_turn(variables, lambda i: tf.where(condition, make_value(i), read(variables[i])))


def assign_rows_if(condition: Tensor, variable: Variable, changed: Tensor, rows: Rows) -> None:
    """Like `assign_if`, for a table that differs from the variable only in these rows."""
    if may_branch():
        assign_if(condition, [variable], lambda _: changed)
        return
    chosen = tf.where(condition, rows.taken_from(changed), rows.taken_from(read(variable)))
    variable.assign(rows.written_to(changed, chosen))


def check_distribution() -> None:
    strategy = tf.distribute.get_strategy()
    if isinstance(strategy, (tf.distribute.TPUStrategy, tf.distribute.experimental.TPUStrategy)):
        raise ValueError(
            "TPUStrategy compiles one replica's step for all, so the replicas cannot run AdaSGD's "
            "search for a step size together. On a TPU, use AdaAdam, or Keras's JAX backend with "
            "`keras.distribution.DataParallel`."
        )
    if isinstance(strategy, tf.distribute.ParameterServerStrategy):
        raise ValueError(
            "ParameterServerStrategy lets other workers change the weights between a step and "
            "its trial, so the two losses cannot be compared. Use a synchronous strategy: "
            "MirroredStrategy or MultiWorkerMirroredStrategy."
        )


def nesting_probe() -> Callable[[], Nesting]:
    """Gives a function that tells how its own caller is nested within this one."""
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
    """Gives a function that tells whether a `tf.function` may have used variables since this call.

    One that was traced earlier runs no Python, and so reads and assigns without asking Keras.
    """
    if tf.executing_eagerly():
        return lambda: replica_count() == 1
    graph = tf.compat.v1.get_default_graph()
    earlier = len(graph.get_operations())
    return lambda: any(
        operation.type == "StatefulPartitionedCall"
        and any(tensor.dtype == tf.resource for tensor in operation.inputs)
        for operation in graph.get_operations()[earlier:]
    )


def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    """Loop over a record of scalars that all replicas agree on. `advance` may sum over them."""

    def loop(step: Callable[[State], State], start: State) -> State:
        return tf.while_loop(keep_going, lambda current: (step(current),), (start,))[0]

    if replica_count() == 1:
        with kept_whole():
            return loop(advance, state)

    # Replicas cannot meet inside a loop of their own, so one loop runs them all.
    @uncompiled  # `merge_call` and `run` would both hand their function to AutoGraph.
    def loop_over_replicas(strategy: tf.distribute.Strategy, advances: Any, starts: Any) -> State:
        def first(values: Any) -> State:
            return strategy.experimental_local_results(values)[0]

        def step(current: State) -> State:
            own_step = uncompiled(lambda own, value: own(value))
            return first(strategy.run(own_step, args=(advances, current)))

        return loop(step, first(starts))

    return tf.distribute.get_replica_context().merge_call(loop_over_replicas, args=(advance, state))
