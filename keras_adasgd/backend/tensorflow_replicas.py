"""The replicas of `tf.distribute`: copies of the step that each run on a part of the batch."""

import contextlib
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_adasgd.backend.tensorflow import native
from keras_adasgd.backend.tensorflow_private import uncompiled
from keras_adasgd.backend.types import Context, State, Variable


def replica_count() -> int:
    return tf.distribute.get_strategy().num_replicas_in_sync


def distribution_scope(variable: Variable) -> Context:
    strategy = getattr(native(variable), "distribute_strategy", None)
    if strategy and not tf.distribute.has_strategy():
        return strategy.scope()
    return contextlib.nullcontext()


def sum_over_replicas(tensors: list[Any]) -> list[Any]:
    if replica_count() == 1:
        return tensors
    context = tf.distribute.get_replica_context()
    summed: dict[int, Any] = {}
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):  # One sum takes one dtype.
        alike = {index: tensor for index, tensor in enumerate(tensors) if tensor.dtype == dtype}
        summed |= context.all_reduce(tf.distribute.ReduceOp.SUM, alike)
    return [summed[index] for index in range(len(tensors))]


def loop_over_replicas(
    loop: Callable[..., State], advance: Callable[[State], State], state: State
) -> State:
    """Replicas cannot meet inside a loop of their own, so one `loop` runs them all."""

    @uncompiled  # `merge_call` and `run` would both hand their function to AutoGraph.
    def merged(strategy: tf.distribute.Strategy, advances: Any, starts: Any) -> State:
        def first(values: Any) -> State:
            return strategy.experimental_local_results(values)[0]

        def step(current: State) -> State:
            own_step = uncompiled(lambda own, value: own(value))
            return first(strategy.run(own_step, args=(advances, current)))

        return loop(step, first(starts))

    return tf.distribute.get_replica_context().merge_call(merged, args=(advance, state))


def check_distribution(*, for_trials: bool) -> None:
    strategy = tf.distribute.get_strategy()
    if isinstance(strategy, tf.distribute.ParameterServerStrategy):
        raise ValueError(
            "Under ParameterServerStrategy, workers step at the same time. This optimizer reads "
            "the weights and its estimates and writes them back whole, so they would undo each "
            "other's steps. Use a synchronous strategy: MirroredStrategy or "
            "MultiWorkerMirroredStrategy."
        )
    of_tpus = tf.distribute.TPUStrategy, tf.distribute.experimental.TPUStrategy
    if for_trials and isinstance(strategy, of_tpus):
        raise ValueError(
            "TPUStrategy compiles one replica's step for all, so the replicas cannot run AdaSGD's "
            "search for a step size together. On a TPU, use AdaAdam, or Keras's JAX backend with "
            "`keras.distribution.DataParallel`."
        )
