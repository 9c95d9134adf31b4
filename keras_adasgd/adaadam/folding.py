"""Which matrix a weight stands for. It is part of the saved format."""

import math

from keras_adasgd.backend import Variable

# Keras's names for weights that are not linear maps, whatever their shape. A step uses few of an
# embedding's rows, and rotating them all would cost more than the rest of the step.
NOT_MATRICES = ("bias", "embeddings")


def matrix_shape(variable: Variable) -> tuple[int, int] | None:
    """Split the axes into rows and columns, at the place that comes closest to a square.

    This sets a kernel's inputs against its outputs, with no need to know its layer: a convolution's
    (height, width, in) against (out), attention's query (in) against (heads, size), and its output
    (heads, size) against (out). None for a vector.
    """
    shape = tuple(variable.shape)
    if len(shape) < 2 or 0 in shape or variable.name.partition(":")[0] in NOT_MATRICES:
        return None
    splits = ((math.prod(shape[:axis]), math.prod(shape[axis:])) for axis in range(1, len(shape)))
    return min(splits, key=max)
