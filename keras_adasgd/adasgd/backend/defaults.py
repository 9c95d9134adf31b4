"""Trials on a backend that runs eagerly and hides no state. Each backend replaces some of these."""

import contextlib
import enum
from collections.abc import Callable, Sequence
from typing import TypeVar

from keras_adasgd.backend import Rows, Tensor, Variable
from keras_adasgd.backend.types import Function

State = TypeVar("State")
Context = contextlib.AbstractContextManager[None]


class Nesting(enum.Enum):
    """Where code is being traced, seen from a place further out."""

    SAME_GRAPH = enum.auto()
    # A branch or a loop: it sees the outer graph's tensors, but its own cannot leave it.
    CONTROL_FLOW = enum.auto()
    # A `tf.function`, whose trace will be reused without running its Python again.
    FUNCTION = enum.auto()


def fetched(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Scalars and short vectors, in the form in which arithmetic and branches on them are cheapest.

    On PyTorch that is a copy on the host, which waits for the device. So ask for all at once.
    """
    return list(tensors)


def compiled(function: Function) -> Function:
    """Within `uncompiled`, a function that is to be compiled all the same."""
    return function


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    """Assign `make_value(index)` in turn if the condition holds. Else no bit changes."""
    if condition:
        for index, variable in enumerate(variables):
            variable.assign(make_value(index))


def assign_rows_if(condition: Tensor, variable: Variable, changed: Tensor, rows: Rows) -> None:
    raise NotImplementedError("Only TensorFlow's gradients are sparse.")


def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    while keep_going(state):
        state = advance(state)
    return state


def swapped(variables: Sequence[Variable], values: Sequence[Tensor]) -> Context:
    """Give other values, for a while, to variables that are read without asking Keras."""
    return contextlib.nullcontext()


def noise_replay(variables: Sequence[Variable]) -> Callable[[], Context]:
    """Gives contexts in which the generators of these variables' devices stand as they do now.

    TensorFlow's stateful random operations cannot be rewound. Keras does not use them.
    """
    return contextlib.nullcontext


def nesting_probe() -> Callable[[], Nesting]:
    return lambda: Nesting.SAME_GRAPH


def function_probe() -> Callable[[], bool]:
    return lambda: False


def backward_without_effects() -> Context:
    """A context in which a backward pass assigns no variable."""
    return contextlib.nullcontext()


def check_distribution() -> None:
    """Refuse a way of distributing the work under which trials cannot be judged."""
