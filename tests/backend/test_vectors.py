"""Arithmetic that PyTorch does in place may touch only its own temporaries."""

import keras
import numpy as np
import pytest

from keras_adasgd import backend
from keras_adasgd.backend import vectors

OLD, NEW, SCALAR = np.array([4.0, 9.0]), np.array([2.0, -6.0]), 0.25


@pytest.mark.parametrize(
    ("function", "operands", "expected"),
    [
        (vectors.blended, (OLD, NEW), [3.5, 5.25]),
        (vectors.blended_square, (OLD, NEW), [4.0, 15.75]),
        (vectors.over_root, (NEW, OLD), [2 / 2.25, -6 / 3.25]),
    ],
    ids=["blended", "blended_square", "over_root"],
)
def test_the_operands_keep_their_values(function, operands, expected):
    # On PyTorch these products are tracked by autograd.
    tensors = [1 * keras.Variable(operand, dtype="float32").value for operand in operands]
    result = function(*tensors, backend.constant(SCALAR, "float32"))
    np.testing.assert_allclose(keras.ops.convert_to_numpy(result), expected, rtol=1e-6)
    for tensor, operand in zip(tensors, operands, strict=True):
        np.testing.assert_array_equal(keras.ops.convert_to_numpy(tensor), operand)
