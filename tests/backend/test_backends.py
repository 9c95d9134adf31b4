"""The backends are interchangeable."""

import os
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

from keras_adasgd import backend
from tests.support import BACKEND

IMPORT_SPY = """
import builtins, keras
real = builtins.__import__

def spy(name, globals=None, *rest, **more):
    if name.split(".")[0] == "tensorflow" and "keras_adasgd" in (globals or {}).get("__name__", ""):
        raise SystemExit(f"{globals['__name__']} imports TensorFlow")
    return real(name, globals, *rest, **more)

builtins.__import__ = spy
import keras_adasgd
"""


@pytest.mark.parametrize("sign", [1, -1])
def test_the_mark_of_a_weight_is_the_same_on_every_backend(sign):
    """Otherwise a file from another backend would seem to hold weights that the user had set."""
    weight = np.linspace(sign, 3 * sign, 101, dtype="float32")
    mark = backend.sum_of_bits(keras.ops.convert_to_tensor(weight))
    assert int(mark) == weight.view("int32").sum(dtype="int32")


@pytest.mark.skipif(BACKEND == "tensorflow", reason="needs another backend")
def test_the_package_does_not_import_tensorflow():
    """Keras itself may, if it is installed, so `sys.modules` would not tell."""
    subprocess.run([sys.executable, "-c", IMPORT_SPY], check=True)


@pytest.mark.skipif(BACKEND != "jax", reason="Keras's NumPy backend needs JAX")
def test_on_numpy_the_import_names_the_way_to_load_a_model():
    file = Path(__file__).parents[1] / "fixtures/format3/adaadam.keras"
    program = f"""
import keras, pytest
with pytest.raises(ImportError, match="compile=False"):
    import keras_adasgd
assert keras.saving.load_model({str(file)!r}, compile=False).count_params()
"""
    environment = os.environ | {"KERAS_BACKEND": "numpy"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
