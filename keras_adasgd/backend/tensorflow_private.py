"""Names that TensorFlow does not promise to keep. Loading a model can do without them.

tests/test_keras_private.py fails, naming it, when one of them moves.
"""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import keras
import tensorflow as tf

from keras_adasgd.backend.types import Function, Tensor, Variable


def is_compiled() -> bool:
    """Whether XLA will compile what is being traced."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def optimization_barrier(tensor: Tensor) -> Tensor:
    from tensorflow.compiler.tf2xla.python import xla

    return xla.optimization_barrier(tensor)[0]


def eager_context() -> object:
    from tensorflow.python.eager.context import context

    return context()


def is_made_by_trace(variable: tf.Variable) -> bool:
    return type(variable).__name__ == "UnliftedInitializerVariable"


def uncompiled(function: Function) -> Function:
    """Unlike `do_not_convert`, this mark leaves AutoGraph on for a loss function of the user's."""
    vars(function)["autograph_info__"] = None
    return function


def end_checkpoint_positions(optimizer: keras.Optimizer) -> None:
    """From here on, `tf.train.Checkpoint` does not match new variables by their position."""
    with _for_checkpoints():
        optimizer._variables._deferred_dependencies.clear()
    add_to_checkpoint(optimizer, "_variables", optimizer.variables)


def add_to_checkpoint(optimizer: keras.Optimizer, name: str, variables: Sequence[Variable]) -> None:
    """Let `tf.train.Checkpoint` find these variables under a name."""
    with _for_checkpoints():
        wrapped = tf.__internal__.tracking.wrap([*variables])
        optimizer._track_trackable(wrapped, name, overwrite=True)


@contextlib.contextmanager
def _for_checkpoints() -> Iterator[None]:
    try:
        yield
    except AttributeError as error:
        warnings.warn(
            f"With TensorFlow {tf.__version__}, a `tf.train.Checkpoint` may lose part of the "
            f"optimizer's state ({error}). Save to a `.keras` or `.weights.h5` file, or upgrade "
            "keras_adasgd.",
            stacklevel=3,
        )
