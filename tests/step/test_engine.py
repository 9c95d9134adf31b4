"""The engine runs any descent under any rule."""

import keras
import pytest
from keras import ops

from keras_adasgd import backend, vectors
from keras_adasgd.descents.base import Descent
from keras_adasgd.descents.plain import Along
from keras_adasgd.optimizers.base import AdaptiveOptimizer
from keras_adasgd.step.drivers.adaadam import AdaAdamDriver
from keras_adasgd.step.drivers.paper import PaperDriver
from tests.support import compiled_step, tensorflow_only, to_numpy


class LargestSoFar(Descent):
    """A toy: each entry of the gradient over the largest that it has been."""

    def build(self, store):
        self.largest = store.slots("largest")

    def admit(self, gradient):
        slots = [self.largest[slot] for slot in gradient.slots]
        pairs = zip(slots, gradient.parts, strict=True)
        new = [backend.maximum(backend.read(slot), abs(part)) for slot, part in pairs]
        backend.assign_if(gradient.usable, slots, new.__getitem__)
        return Along([part / (top + 1e-20) for part, top in zip(gradient.parts, new, strict=True)])


def toy(driver):
    return AdaptiveOptimizer(
        lambda settings: LargestSoFar(),
        driver,
        learning_rate=0.1,
        smoothing_exponent=0.8,
        shrink_factor=0.5,
        local_phase_start=0.6,
        total_steps=100,
        min_learning_rate=None,
        max_learning_rate=None,
    )


@pytest.mark.parametrize("driver", [PaperDriver, AdaAdamDriver])
def test_a_new_descent_needs_no_change_to_the_engine(driver):
    w, optimizer = keras.Variable([1.0, -1.0]), toy(driver)
    scales = ops.convert_to_tensor([1.0, 1e4])  # The plain gradient would need thousands of steps.
    step = compiled_step(optimizer, [w], lambda: ops.sum(scales * w * w))
    for _ in range(100):
        step()
    assert abs(to_numpy(w)).max() < 1e-2
    assert to_numpy(optimizer.variables[9]).tolist() == [2, 2e4]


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
