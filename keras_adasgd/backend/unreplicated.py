"""What JAX and PyTorch have in common: neither has TensorFlow's graphs or its replicas."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras

from keras_adasgd.backend.types import Function, Tensor, Variable

sum_over_replicas = list


def traced_if_eager(function: Function) -> Function:
    return function


def is_variable(candidate: object) -> bool:
    return isinstance(candidate, keras.Variable)


def in_turn(make: Callable[[int], Tensor], count: int) -> Iterator[Tensor]:
    return map(make, range(count))


def following(earlier: list[Tensor]) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext()


def distribution_scope(variable: Variable) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext()


def replica_count() -> int:
    return 1


def voids_trace(variable: Variable) -> bool:
    return False


def end_checkpoint_positions(optimizer: keras.Optimizer) -> None:
    pass


def add_to_checkpoint(optimizer: keras.Optimizer, name: str, variables: Sequence[Variable]) -> None:
    pass
