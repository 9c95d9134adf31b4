"""JAX in two processes, neither of which holds a sharded weight whole."""

import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSOAP, backend
from tests.contract.test_distribution import ROOT, free_ports, wait_for
from tests.contract.tools import assert_close, assert_identical, compiled, fit, regression
from tests.support import BACKEND

pytestmark = pytest.mark.skipif(BACKEND != "jax", reason="needs JAX")


def run(kind, interruption=None):
    """Every weight has an even number of columns, so that all can be sharded."""

    def new_model():
        stack = [keras.layers.Dense(8, "tanh", name="hidden"), keras.layers.Dense(2, name="head")]
        model = keras.Sequential([keras.Input((4,)), *stack], name="model")
        model.set_weights([np.sin(np.arange(w.size)).reshape(w.shape) for w in shapes])
        return compiled(model, kind(total_steps=40, name="ours"))

    def train(model, first, last):
        stopping = keras.callbacks.EarlyStopping("loss", patience=9)
        fit(model, x, np.hstack([y, -y]), initial_epoch=first, epochs=last, callbacks=[stopping])

    shapes, (x, y) = [np.zeros(shape) for shape in ((4, 8), 8, (8, 2), 2)], regression()
    train(model := new_model(), 0, 2)
    if interruption:
        interruption(model, model := new_model())
    train(model, 2, 4)
    return [backend.on_host(weight.value) for weight in model.weights]


def work(folder, port, index):
    """Runs in each process."""
    import jax
    import orbax.checkpoint as orbax

    address, folder = f"127.0.0.1:{port}", Path(folder)
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    keras.utils.set_random_seed(0)

    def through_a_file(old, new):
        old.save_weights(path := folder / f"{index}.weights.h5")
        new.load_weights(path)

    def through_orbax(old, new):
        """Keras's own files cannot hold a weight that is spread over processes."""
        new.optimizer.build(new.trainable_variables)
        with orbax.StandardCheckpointer() as saver:
            saver.save(folder / "orbax", state := old.get_state_tree())
            saver.wait_until_finished()
            new.set_state_tree(saver.restore(folder / "orbax", state))

    mesh = keras.distribution.DeviceMesh((1, 2), ["batch", "model"])
    layouts = keras.distribution.LayoutMap(mesh)
    layouts["/kernel$"], layouts["/bias$"] = (None, "model"), ("model",)
    sharded = keras.distribution.ModelParallel(layout_map=layouts, batch_dim_name="batch")
    replicated = keras.distribution.ModelParallel(
        layout_map=keras.distribution.LayoutMap(mesh), batch_dim_name="batch"
    )
    weights = []
    for distribution, *way in (
        (sharded, AdaAdam, through_orbax),
        (replicated, AdaSOAP, through_a_file),
    ):
        distribution.auto_shard_dataset = False
        with distribution.scope():
            weights += run(*way)
    np.savez(folder / f"{index}.npz", *weights)


def test_two_processes_stop_early_save_and_resume_like_one(tmp_path):
    pytest.importorskip("orbax.checkpoint")
    program, (port,) = f"import sys, {__name__} as t; t.work(*sys.argv[1:])", free_ports(1)
    wait_for(
        subprocess.Popen([sys.executable, "-c", program, tmp_path, str(port), index], cwd=ROOT)
        for index in "01"
    )
    first, second = (list(np.load(tmp_path / f"{index}.npz").values()) for index in "01")
    assert_identical(first, second)
    assert_close(first, run(AdaAdam) + run(AdaSOAP), 2e-2)
