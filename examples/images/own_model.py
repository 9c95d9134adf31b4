"""Builds the network of `--model FILE:FUNCTION`."""

import runpy
import sys
from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np

from examples.images.errors import UsageError
from examples.images.networks import Shape

Network = Callable[[int, Shape], keras.Model]
USAGE = "--model takes FILE.py:FUNCTION, where FUNCTION(classes, shape) returns a Keras model."


def network(text: str) -> Network:
    file, _, name = text.rpartition(":")
    if not (path := Path(file)).is_file():
        raise UsageError(f"There is no file {file or text}. {USAGE}")
    sys.path.append(str(path.parent))  # It may import its neighbours.
    if not callable(function := runpy.run_path(file).get(name)):
        raise UsageError(f"{file} has no function {name}. {USAGE}")
    return function


def built(make: Network, classes: int, shape: Shape) -> tuple[keras.Model, keras.Loss]:
    """Return the model, and the cross-entropy of its logits or of its probabilities."""
    try:
        if not isinstance(model := make(classes, shape), keras.Model):
            raise UsageError(f"The function returned {type(model).__name__}. {USAGE}")
        outputs = model(np.random.default_rng(0).random((2, *shape), "float32"))
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"The network does not work on pictures of the shape {shape}: {error}\n"
            f"Give another --image-size. {USAGE}"
        ) from error
    if (found := getattr(outputs, "shape", None)) != (2, classes):
        raise UsageError(
            f"The model must have one output for each of the {classes} classes, but for two "
            f"pictures it gave {found or 'several tensors'}. {USAGE}"
        )
    values = keras.ops.convert_to_numpy(outputs)
    are_probabilities = (values >= 0).all() and np.allclose(values.sum(1), 1, atol=1e-3)
    return model, keras.losses.SparseCategoricalCrossentropy(from_logits=not are_probabilities)
