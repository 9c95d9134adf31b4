"""A run that is saved and loaded goes on as if it had never stopped."""

import copy
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_adasgd
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    network,
    regression,
    values,
)
from tests.support import OPTIMIZERS, tensorflow_only

ROOT = Path(__file__).parents[2]
WAYS = ("keras", "weights", "checkpoint", "pickle", "backup")


def untrained(optimizer_class, **options):
    """It has no dropout, since Keras does not save the state of seeds."""
    optimizer = optimizer_class(weight_decay=0.01, **options)
    optimizer.exclude_from_weight_decay(var_names=["bias"])
    return compiled(network(keras.layers.BatchNormalization()), optimizer)


class Interrupt(keras.callbacks.Callback):
    def on_epoch_begin(self, epoch, logs=None):
        if epoch == 4:
            raise InterruptedError


def save_in_every_way(optimizer_class, folder):
    """Stop in the local phase, after 4 of 6 epochs."""
    model = untrained(optimizer_class, total_steps=24)
    fit(model, epochs=4, callbacks=[keras.callbacks.ModelCheckpoint(folder / "checkpoint.keras")])
    model.save(folder / "keras.keras")
    model.save_weights(folder / "model.weights.h5")
    (folder / "model.pickle").write_bytes(pickle.dumps(model))

    backup = keras.callbacks.BackupAndRestore(str(folder / "backup"))
    with pytest.raises(InterruptedError):
        fit(untrained(optimizer_class), epochs=6, callbacks=[backup, Interrupt()])


def unbroken(optimizer_class, **options):
    model = untrained(optimizer_class, **options)
    fit(model, epochs=6)
    return model.get_weights()


def resume_in_every_way(name, path):
    """Runs in a fresh process."""
    optimizer_class, folder = getattr(keras_adasgd, name), Path(path)
    for way in WAYS:
        options = {"epochs": 2}
        if way == "weights":
            model = untrained(optimizer_class, total_steps=24)
            model.load_weights(folder / "model.weights.h5")
        elif way == "pickle":
            model = pickle.loads((folder / "model.pickle").read_bytes())
        elif way == "backup":
            model = untrained(optimizer_class)
            backup = keras.callbacks.BackupAndRestore(str(folder / "backup"))
            options = {"epochs": 6, "callbacks": [backup]}
        else:
            model = keras.saving.load_model(folder / f"{way}.keras")
        fit(model, **options)
        np.savez(folder / f"{way}.npz", *model.get_weights())


def test_resuming_in_a_fresh_process_equals_an_unbroken_run(optimizer_class, tmp_path):
    save_in_every_way(optimizer_class, tmp_path)
    # XLA rounds differently where the run's length is a constant.
    told, untold = unbroken(optimizer_class, total_steps=24), unbroken(optimizer_class)
    program = f"import sys, {__name__} as t; t.resume_in_every_way(*sys.argv[1:])"
    command = [sys.executable, "-c", program, optimizer_class.__name__, tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    for way in WAYS:
        with np.load(tmp_path / f"{way}.npz") as resumed:
            assert_close(resumed.values(), untold if way == "backup" else told, 1e-4)


def test_a_saved_file_names_stock_classes_and_keeps_the_loss_scale(optimizer_class, tmp_path):
    wrapper = keras.optimizers.LossScaleOptimizer(optimizer_class(use_ema=True), initial_scale=4.0)
    model = compiled(network(), wrapper)
    fit(model)
    model.save(tmp_path / "model.keras")
    with zipfile.ZipFile(tmp_path / "model.keras") as archive:
        assert json.loads(archive.read("config.json"))["class_name"] == "Sequential"
    for twin in (keras.saving.load_model(tmp_path / "model.keras"), copy.deepcopy(model)):
        assert_identical(values(twin.optimizer.variables), values(wrapper.variables))


def test_state_that_waits_for_the_first_step_is_saved_again(optimizer_class):
    model = compiled(network(), optimizer_class())
    fit(model)
    twice = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model.optimizer))))
    twice.build(model.trainable_variables)
    assert_identical(values(twice.variables), values(model.optimizer.variables))


@pytest.mark.filterwarnings("error:Skipping variable loading")
def test_a_model_saved_before_its_first_step_and_a_clone_take_our_step(optimizer_class, tmp_path):
    model = compiled(network(), optimizer_class())
    model.save(tmp_path / "model.keras")
    loaded, clone = (
        keras.saving.load_model(tmp_path / "model.keras"),
        keras.models.clone_model(model),
    )
    clone.set_weights(model.get_weights())
    compiled(clone, optimizer_class.from_config(model.optimizer.get_config()))
    fit(loaded)
    fit(clone)
    assert loaded.optimizer.estimates.steps == 4
    assert_identical(loaded.get_weights(), clone.get_weights())


def test_the_state_of_another_optimizer_is_skipped_and_the_weights_load(optimizer_class, tmp_path):
    source = compiled(network(), "adam")
    fit(source)
    source.save_weights(tmp_path / "adam.weights.h5")
    model = compiled(network(), optimizer_class())
    with pytest.warns(UserWarning, match="state of another optimizer"):
        model.load_weights(tmp_path / "adam.weights.h5")
    assert_identical(model.get_weights(), source.get_weights())
    assert_identical(values(model.optimizer.variables), values(optimizer_class().variables))


def test_the_config_round_trips_through_json(optimizer_class):
    arguments = {
        "learning_rate": 0.25,
        "smoothing_exponent": 0.7,
        "local_phase_start": 0.5,
        "total_steps": 100,
        "min_learning_rate": 1e-6,
        "max_learning_rate": 2.0,
        "clipnorm": 1.0,
        "name": "mine",
    }
    if optimizer_class is keras_adasgd.AdaSGD:
        arguments["shrink_factor"] = 0.25
    saved = json.dumps(keras.optimizers.serialize(optimizer_class(**arguments)))
    loaded = keras.optimizers.deserialize(json.loads(saved))
    assert type(loaded) is optimizer_class
    assert arguments.items() <= loaded.get_config().items()


@tensorflow_only
def test_a_tensorflow_checkpoint_holds_all_the_state(optimizer_class, tmp_path):
    import tensorflow as tf

    model, twin = (compiled(network(), optimizer_class()) for _ in range(2))
    fit(model)
    path = tf.train.Checkpoint(optimizer=model.optimizer).save(tmp_path / "checkpoint")
    twin.optimizer.build(twin.trainable_variables)
    tf.train.Checkpoint(optimizer=twin.optimizer).restore(path)
    assert_identical(values(twin.optimizer.variables), values(model.optimizer.variables))


@tensorflow_only
def test_an_exported_model_serves_without_the_package(tmp_path):
    x, predictions = regression()[0], []
    np.save(tmp_path / "x.npy", x)
    for number, optimizer_class in enumerate(OPTIMIZERS):
        model = compiled(network(), optimizer_class())
        fit(model)
        model.export(tmp_path / str(number), verbose=False)
        predictions.append(model(x))
    program = f"""
import sys
sys.modules["keras_adasgd"] = None
import numpy as np, tensorflow as tf
models = [tf.saved_model.load(str(number)) for number in range({len(OPTIMIZERS)})]
np.save("served.npy", [model.serve(np.load("x.npy")) for model in models])
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_close(np.load(tmp_path / "served.npy"), predictions)
