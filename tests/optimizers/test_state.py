"""The optimizers' variables and traces."""

import keras

from keras_adasgd.backend import vectors
from tests.support import tensorflow_only


def test_narrow_weights_get_wide_slots_with_paths_of_their_own(optimizer_class):
    options = {"preconditioner": "rms"} if optimizer_class.__name__ == "AdaSGD" else {}
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(2, dtype="bfloat16")])
    model.compile(optimizer_class(**options), "mse")
    model.optimizer.build(model.trainable_variables)
    tree = model.get_state_tree()["optimizer_variables"]
    assert len(keras.tree.flatten(tree)) == len(model.optimizer.variables)
    assert {vectors.dtype_of(slot) for slot in model.optimizer.variables[9:]} == {"float32"}


@tensorflow_only
def test_traces_do_not_outlive_tensorflows_context():
    import subprocess
    import sys

    program = """
import keras, numpy as np, keras_adasgd
from tensorflow.python.eager import context
for _ in range(2):
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
    model.compile(keras_adasgd.AdaSGD(), "mse")
    model.fit(np.ones((4, 1)), np.ones((4, 1)), verbose=0)
    assert model.optimizer.estimates.steps == 1
    context._reset_context()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
