"""What an operation does unless its framework's module has a better way."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd.backend.types import Context, Function, Nesting, Revision, State, Tensor, Variable


def _unchanged(value: Any, *_: Any) -> Any:
    return value


def _nothing(*_: Any) -> None:
    pass


def _no_context(*_: Any) -> Context:
    return contextlib.nullcontext()


# Arithmetic. With `overwrite`, the result may take the memory of the first operand.


def lerp(start: Tensor, end: Tensor, weight: Tensor, overwrite: bool) -> Tensor:
    return start * (1 - weight) + end * weight


def lerp_square(start: Tensor, root: Tensor, weight: Tensor, overwrite: bool) -> Tensor:
    """`lerp` towards root². Given weight × root², XLA would store the root² of an earlier norm."""
    return start * (1 - weight) + root * weight * root


def plus_scaled(tensor: Tensor, other: Tensor, factor: Tensor, overwrite: bool) -> Tensor:
    return tensor + other * factor


def minus_outer(matrix: Tensor, column: Tensor, row: Tensor, overwrite: bool) -> Tensor:
    return matrix - column * row


def matmul(a: Tensor, b: Tensor, transpose_a: bool = False, transpose_b: bool = False) -> Tensor:
    """The product of two matrices, at the precision that the user has chosen."""
    return (a.T if transpose_a else a) @ (b.T if transpose_b else b)


def split_product(
    multiply: Callable[..., Tensor], rounded: Callable[..., Tensor], left: Tensor, right: Tensor
) -> Tensor:
    """A product of float32 from three that round their operands, as TF32 does.

    The `rounded` part of an operand loses nothing there, and the rest is too small to matter.
    """
    high_left, high_right = rounded(left), rounded(right)
    rest = multiply(high_left, right - high_right) + multiply(left - high_left, right)
    return multiply(high_left, high_right) + rest


# Scalars and short vectors.

# Returns them in NumPy where that costs no wait and is faster than tensors.
maybe_numpy = _unchanged
# The way back, to the device of the second argument.
on_device = _unchanged
# Turns an array that many steps use into the form of `maybe_numpy(second argument)`.
step_constant = _unchanged
# Like `maybe_numpy` for a list, even if it must wait for the device. So ask for all at once.
fetched = list


def zero(dtype: str, like: Tensor) -> Tensor:
    """A scalar on the device of another tensor."""
    return np.zeros((), dtype)


def makes_host_wait(tensor: Tensor) -> bool:
    """Whether looking at the value would stall an accelerator that Python runs ahead of."""
    return False


# Variables and gradients.


def is_variable(candidate: object) -> bool:
    return isinstance(candidate, keras.Variable)


def read(variable: Variable) -> Tensor:
    """The variable's present value. On PyTorch it follows later assignments."""
    return variable.value


# The variable's present value, whatever is assigned later.
snapshot = read
# Turns a gradient for a variable into a dense tensor, or into `Rows`.
standardize_gradient = _unchanged
# Gives variables other values for a while, for code that reads them without asking Keras.
swapped = _no_context
# A context in which nothing is recorded for differentiation, and NaN is no cause for a warning.
without_gradients = _no_context
# A context in which a backward pass assigns no variable.
backward_without_effects = _no_context
# These two serve `tf.train.Checkpoint`.
add_to_checkpoint = end_checkpoint_positions = _nothing


def store(variable: Variable, value: Tensor) -> None:
    """Assign a value of the right shape and dtype, which may come from `maybe_numpy`."""
    variable.assign(value)


def fits(gradient: Any, variable: Variable) -> bool:
    return bool(gradient.shape == variable.shape)


def noise_replay(variables: Sequence[Variable]) -> Callable[[], Context]:
    """Gives contexts in which the generators of these variables' devices stand as they do now.

    TensorFlow's stateful random operations cannot be rewound. Keras does not use them.
    """
    return _no_context


# Tracing and compiling.

# A context for work on the host, even while a step is being traced.
outside_graph = _no_context
# Keeps XLA from computing a tensor anew within the kernel of each operation that uses it.
fusion_barrier = _unchanged


def uncompiled(function: Function) -> Function:
    """Decorates a way into the step, which neither AutoGraph nor `torch.compile` may rewrite."""
    return function


# Within `uncompiled`, a function that is to be compiled all the same.
compiled = uncompiled
# Decorates a pure function of many scalar operations, to save an eager step their dispatch.
traced_if_eager = uncompiled


def will_retrace(variable: Variable) -> bool:
    """Whether the current trace will be discarded because it made this variable."""
    return False


def nesting_probe() -> Callable[[], Nesting]:
    """Gives a function that tells how its own caller is nested within this one."""
    return lambda: Nesting.SAME_GRAPH


def function_probe() -> Callable[[], bool]:
    """Gives a function that tells whether a `tf.function` may have used variables meanwhile."""
    return lambda: False


# Control flow.


def if_needed(condition: Tensor, compute: Callable[[], Any], unused: Any) -> Any:
    """Return `compute()`. If the condition is false, `unused` may stand in for it.

    If it never did, AdaSGD's step on a large embedding would take 1.2 times as long.
    """
    return compute()


def assign_if(
    condition: Tensor, variables: Sequence[Variable], make_value: Callable[[int], Tensor]
) -> None:
    """Assign `make_value(index)` in turn if the condition holds. Else no bit changes."""
    for index, variable in enumerate(variables if condition else ()):
        variable.assign(make_value(index))


def revised_if(condition: Tensor, revisions: Sequence[Revision]) -> Iterable[list[Tensor]]:
    """Yield each revision's result if the condition holds, and else its old tensors.

    One follows the other, and takes the memory of those before it if the caller stores each result.
    """
    return (revised(old) if condition else old for revised, old in revisions)


def while_loop(
    keep_going: Callable[[State], Tensor], advance: Callable[[State], State], state: State
) -> State:
    """Loop over a record of scalars that all replicas agree on. `advance` may sum over them."""
    while keep_going(state):
        state = advance(state)
    return state


def in_turn(make: Callable[[int], Tensor], count: int) -> Iterator[Tensor]:
    """`make(index)` for one index after the other, so that few temporaries exist at a time."""
    return map(make, range(count))


def after(earlier: Tensor, tensor: Tensor, others: Any) -> tuple[Tensor, Any]:
    """Return a tensor and a nest of others unchanged, but only once `earlier` has been computed."""
    return tensor, others


# Replicas. Only TensorFlow runs several copies of a step. JAX's compiler sums over devices itself.

sum_over_replicas = list
# The scope of the strategy that made a variable, for those that are made later.
distribution_scope = _no_context


def replica_count() -> int:
    return 1


def check_distribution(*, for_trials: bool) -> None:
    """Refuse a way of distributing the work under which the step cannot run."""
