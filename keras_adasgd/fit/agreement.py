"""Measures whether a model's predictions follow its targets. A collapsed model's do not.

Take two neighbouring examples with different targets. Their predictions agree if they differ in the
same direction as the targets do. Unlike the spread of the predictions, this measure is not fooled
by dropout.
"""

from typing import Any

import keras
from keras import ops

from keras_adasgd import backend
from keras_adasgd.backend import Tensor

# Only this many examples of each batch are used.
EXAMPLES = 32
# Two predictions that differ by less than this share count as equal.
SAME = 1e-4
# Two targets within this share are too close to tell apart, as in sorted rows or a time series.
CLOSE = 0.1


def counted(loss: Any, y: Any, y_pred: Any) -> Tensor | None:
    """Return a vector of two counts: agreeing minus disagreeing pairs, and all pairs.

    The result is None unless the model has one output and one of Keras's own losses.
    """
    is_stock = isinstance(loss, str) or getattr(loss, "__module__", "").startswith("keras.")
    if not (is_stock and _is_plain(y) and _is_plain(y_pred)):
        return None
    name = loss if isinstance(loss, str) else getattr(loss, "__name__", type(loss).__name__)
    is_sparse = "sparsecategorical" in name.lower().replace("_", "")
    y, y_pred = (_first(tensor) for tensor in (y, backend.stop_gradient(y_pred)))
    if len(y.shape) == len(y_pred.shape) - 1:
        y = y[..., None]
    elif len(y.shape) == len(y_pred.shape) + 1:
        y_pred = y_pred[..., None]
    if not _line_up(y, y_pred, is_sparse):
        return None

    if is_sparse:
        labels = ops.clip(ops.cast(y, "int32"), 0, y_pred.shape[-1] - 1)
        own, of_previous, of_next = (
            ops.cast(ops.take_along_axis(y_pred, ops.roll(labels, shift, 0), -1), "float32")
            for shift in (0, 1, -1)
        )
        change = own - of_previous + ops.roll(own - of_next, 1, 0)
        size, differs = abs(own), labels != ops.roll(labels, 1, 0)
    else:
        y, y_pred = (ops.cast(tensor, "float32") for tensor in (y, y_pred))
        gap = y - ops.roll(y, 1, 0)
        change = ops.sum((y_pred - ops.roll(y_pred, 1, 0)) * gap, -1)
        size = ops.sum(abs(y_pred * gap), -1)
        differs = ops.sum(gap * gap - (CLOSE * y) ** 2, -1) > 0
    votes = ops.where(differs & (abs(change) > SAME * size), ops.sign(change), 0.0)
    return ops.stack([ops.sum(votes), ops.sum(ops.cast(differs, "float32"))])


def _is_plain(tensor: Any) -> bool:
    """A dense tensor of numbers, with a known rank and an axis for the batch."""
    if not ops.is_tensor(tensor) or not backend.is_dense(tensor):
        return False
    is_numeric = keras.backend.standardize_dtype(tensor.dtype).startswith(
        ("float", "bfloat", "int", "uint", "bool")
    )
    return is_numeric and len(tensor.shape) > 0


def _first(tensor: Tensor) -> Tensor:
    return tensor[:EXAMPLES] if len(tensor.shape) > 1 else tensor[:EXAMPLES, None]


def _line_up(y: Tensor, y_pred: Tensor, is_sparse: bool) -> bool:
    """Whether the shapes match. Keras's losses also broadcast, or take other shapes."""
    if len(y.shape) != len(y_pred.shape) or y_pred.shape[-1] is None:
        return False
    last = 1 if is_sparse else y_pred.shape[-1]
    return tuple(y.shape) == (*y_pred.shape[:-1], last)
