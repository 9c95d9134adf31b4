"""From the flags `--optimizer`, `--learning-rate` and `--option` to an optimizer."""

import argparse
import ast
from typing import Any

import keras

from examples.images.errors import UsageError

LEARNING_RATE_FREE = {"adasgd": "AdaSGD", "adaadam": "AdaAdam", "adasoap": "AdaSOAP"}
# The base class and the wrappers around other optimizers cannot train by themselves.
_NOT_STANDALONE = ("Optimizer", "LossScaleOptimizer", "MultiOptimizer")
KERAS_OPTIMIZERS = {
    name.lower(): member
    for name, member in sorted(vars(keras.optimizers).items())
    if isinstance(member, type)
    and issubclass(member, keras.optimizers.Optimizer)
    and name not in _NOT_STANDALONE
}


def parse_option(text: str) -> tuple[str, Any]:
    """Reads NAME=VALUE. A value that is no Python literal is a string."""
    name, equals, value = text.partition("=")
    if not (name and equals) or name == "learning_rate":
        raise argparse.ArgumentTypeError(
            f"must be NAME=VALUE, for any argument but learning_rate, not {text}"
        )
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return name, value


def make_optimizer(
    name: str, learning_rate: float | None, **options: Any
) -> keras.optimizers.Optimizer:
    """Returns the optimizer with this lower-case name."""
    if name not in LEARNING_RATE_FREE:
        kind = KERAS_OPTIMIZERS[name]
        options |= {} if learning_rate is None else {"learning_rate": learning_rate}
    elif learning_rate is not None:
        raise UsageError(
            f"{name} finds its own learning rate. Leave out --learning-rate, or choose one of "
            "Keras's optimizers, such as --optimizer sgd."
        )
    else:
        # Imported only here, so that the baselines run on Keras as it comes.
        import keras_adasgd

        kind = getattr(keras_adasgd, LEARNING_RATE_FREE[name])
    try:
        return kind(**options)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} refuses an --option: {error}") from error
