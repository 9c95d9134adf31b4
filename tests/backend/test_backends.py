"""The backends are interchangeable."""

import subprocess
import sys

import pytest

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


@pytest.mark.skipif(BACKEND == "tensorflow", reason="needs another backend")
def test_the_package_does_not_import_tensorflow():
    """Keras itself may, if it is installed, so `sys.modules` would not tell."""
    subprocess.run([sys.executable, "-c", IMPORT_SPY], check=True)
