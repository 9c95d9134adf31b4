"""Fails, with the name, when Keras or TensorFlow moves a private name that we rely on."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

from keras_adasgd.backend import keras_private
from tests.support import BACKEND, OPTIMIZERS, tensorflow_only


def owners():
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    wrapper = keras.optimizers.LossScaleOptimizer(
        keras.optimizers.SGD(use_ema=True, gradient_accumulation_steps=2)
    )
    model.compile(wrapper, "mse")
    wrapper.build(model.trainable_variables)
    with keras.StatelessScope() as scope:
        pass
    groups = getattr(keras.optimizers, "MultiOptimizer", None)
    return {
        "groups": groups and groups(keras.optimizers.OptimizerMap(keras.optimizers.SGD())),
        "model": model,
        "optimizer": wrapper.inner_optimizer,
        "wrapper": wrapper,
        "variable": model.weights[0],
        "scope": scope,
        "checkpoint": keras.callbacks.ModelCheckpoint("unused.keras"),
    }


NAMES = {
    "model": "_call_has_training_arg _compute_loss _loss_tracker _flatten_layers "
    "_non_trainable_variables",
    "optimizer": "_check_variables_are_known _get_variable_index _use_weight_decay "
    "_trainable_variables _model_variables_moving_average _untrack_variable "
    "_backend_apply_gradients _backend_update_step _backend_increment_gradient_accumulators "
    "_apply_weight_decay",
    "wrapper": "dynamic_scale step_counter dynamic_growth_steps",
    "variable": "_value overwrite_with_gradient" + " _layout" * (BACKEND == "jax"),
    "scope": "state_mapping original_scope add_update get_current_value",
    "checkpoint": "_save_model",
    "groups": "_optimizer_map",
}


@pytest.mark.parametrize("owner", NAMES)
def test_private_names_exist(owner):
    if (instance := owners()[owner]) is None:
        pytest.skip("needs a later Keras")
    missing = [name for name in NAMES[owner].split() if not hasattr(instance, name)]
    assert not missing, f"Keras {keras.__version__} has no {missing} on its {owner}."


def test_the_names_above_are_all_that_the_module_uses():
    used = re.findall(r'[."](_[a-z]\w+)', Path(keras_private.__file__).read_text("utf-8"))
    assert set(used) - set(" ".join(NAMES.values()).split()) <= {"_layout"}  # Only JAX's have it.


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_the_names_above_are_all_that_an_optimizer_overrides(kind):
    classes = [base for base in kind.__mro__ if base.__module__.startswith("keras_adasgd")]
    ours = {name for base in classes for name in vars(base) if re.match("_[a-z]", name)}
    overridden = {name for name in ours if hasattr(keras.optimizers.Optimizer, name)}
    assert set() < overridden <= set(NAMES["optimizer"].split())


def test_the_trainer_class_lies_below_model():
    trainer = keras_private.trainer_class()
    assert trainer is not keras.Model
    assert {"fit", "train_step"} <= set(vars(trainer))


def test_recurrent_states_and_metrics_can_be_found():
    layer = keras.layers.SimpleRNN(2, stateful=True)
    layer(np.zeros((1, 3, 1), "float32"))
    assert list(map(id, keras_private.statistics(layer))) == list(map(id, layer.states))
    assert {variable.aggregation for variable in keras.metrics.Mean().variables} == {"sum"}


def test_optimizers_are_found_by_name_in_one_dictionary():
    keras_private.add_optimizer_name("plain_descent", keras.optimizers.SGD)
    assert type(keras.optimizers.get("plain_descent")) is type(keras.optimizers.SGD())


@tensorflow_only
@pytest.mark.parametrize(
    "name",
    [
        "tensorflow:__internal__.get_enclosing_xla_context",
        "tensorflow:__internal__.tracking.wrap",
        "tensorflow.compiler.tf2xla.python.xla:optimization_barrier",
        "tensorflow.python.eager.context:context",
        "keras:Optimizer._track_trackable",
    ],
)
def test_a_private_name_of_tensorflow_exists(name):
    assert callable(pkgutil.resolve_name(name))


@tensorflow_only
def test_the_private_marks_of_tensorflow_mean_what_they_did():
    import tensorflow as tf

    from keras_adasgd.backend import tensorflow_private

    made = []
    tf.function(lambda: None if made else made.append(tf.Variable(1.0)))()
    assert tensorflow_private.is_made_by_trace(made[0]), "UnliftedInitializerVariable has moved."
    assert hasattr(tf.autograph.experimental.do_not_convert(lambda: None), "autograph_info__")
    assert hasattr(keras.optimizers.SGD()._variables, "_deferred_dependencies")


@tensorflow_only
def test_a_checkpoint_does_not_lose_state_silently_after_a_name_has_moved(monkeypatch):
    import tensorflow as tf

    monkeypatch.delattr(tf.__internal__.tracking, "wrap")
    with pytest.warns(UserWarning, match="`tf.train.Checkpoint` may lose part"):
        OPTIMIZERS[1]().build([keras.Variable(1.0)])


WITHOUT_PRIVATE_NAMES = """
import sys, warnings
import keras
from keras.src import optimizers
from keras.src.optimizers.base_optimizer import BaseOptimizer

del optimizers.ALL_OBJECTS_DICT, BaseOptimizer._use_weight_decay
for base in keras.Model.__mro__:
    if "_get_metrics_result_or_logs" in vars(base):
        del base._get_metrics_result_or_logs
optimizers.deserialize = keras.saving.deserialize_keras_object  # Keras's own use of that name.
if keras.backend.backend() == "tensorflow":
    import tensorflow as tf

    del tf.__internal__.tracking.wrap, tf.__internal__.get_enclosing_xla_context
    sys.modules["tensorflow.compiler.tf2xla.python"] = None

import keras_adasgd

warnings.filterwarnings("error", "Skipping variable loading")
for name in ("adasgd", "adaadam", "adasoap_average"):
    assert keras.saving.load_model(f"{sys.argv[1]}/{name}.keras").optimizer.estimates.steps == 16
"""


def test_a_model_loads_after_private_names_have_moved():
    folder = Path(__file__).parent / "fixtures" / "format3"
    subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES, folder], check=True)
