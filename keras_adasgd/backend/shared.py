"""What JAX and PyTorch have in common: neither has TensorFlow's nested graphs or its replicas."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import keras

from keras_adasgd.backend.types import Nesting, Tensor, Variable

Function = TypeVar("Function", bound=Callable[..., Any])


def traced_if_eager(function: Function) -> Function:
    return function


def is_variable(candidate: object) -> bool:
    return isinstance(candidate, keras.Variable)


def end_checkpoint_positions(optimizer: keras.Optimizer) -> None:
    """Only TensorFlow has checkpoints of its own."""


def add_to_checkpoint(optimizer: keras.Optimizer, name: str, variables: Sequence[Variable]) -> None:
    """Only TensorFlow has checkpoints of its own."""


def voids_trace(variable: Variable) -> bool:
    return False


def in_turn(make: Callable[[int], Tensor], count: int) -> Iterator[Tensor]:
    return map(make, range(count))


def nesting_probe() -> Callable[[], Nesting]:
    return lambda: Nesting.SAME_GRAPH


def function_probe() -> Callable[[], bool]:
    return lambda: False


def distribution_scope(optimizer: keras.Optimizer) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext()


def replica_count() -> int:
    return 1


def sum_over_replicas(tensors: list[Any]) -> list[Any]:
    return tensors
