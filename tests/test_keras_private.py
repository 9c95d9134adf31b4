"""Fails, with the name, when Keras moves something that keras_private.py relies on."""

import keras
import numpy as np
import pytest

from keras_adasgd.common import keras_private


def owners():
    model = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    wrapper = keras.optimizers.LossScaleOptimizer(
        keras.optimizers.SGD(use_ema=True, gradient_accumulation_steps=2)
    )
    model.compile(wrapper, "mse")
    wrapper.build(model.trainable_variables)
    with keras.StatelessScope() as scope:
        pass
    return {
        "model": model,
        "optimizer": wrapper.inner_optimizer,
        "wrapper": wrapper,
        "variable": model.weights[0],
        "scope": scope,
        "checkpoint": keras.callbacks.ModelCheckpoint("unused.keras"),
    }


NAMES = {
    "model": "_call_has_training_arg _compute_loss _loss_tracker _flatten_metrics_in_order "
    "_flatten_layers _get_metrics_result_or_logs",
    "optimizer": "_check_variables_are_known _get_variable_index _use_weight_decay "
    "_trainable_variables _model_variables_moving_average _iterations _accumulated_gradients",
    "wrapper": "dynamic_scale step_counter dynamic_growth_steps",
    "variable": "_value overwrite_with_gradient",
    "scope": "state_mapping original_scope add_update get_current_value",
    "checkpoint": "_save_model",
}


@pytest.mark.parametrize("owner", NAMES)
def test_private_names_exist(owner):
    instance = owners()[owner]
    missing = [name for name in NAMES[owner].split() if not hasattr(instance, name)]
    assert not missing, f"Keras {keras.__version__} has no {missing} on its {owner}."


def test_the_trainer_class_lies_below_model():
    trainer = keras_private.trainer_class()
    assert trainer is not keras.Model
    assert {"fit", "train_step", "train_on_batch"} <= set(vars(trainer))


def test_recurrent_states_and_metrics_can_be_told_from_statistics():
    layer = keras.layers.SimpleRNN(2, stateful=True)
    layer(np.zeros((1, 3, 1), "float32"))
    assert all(map(keras_private.is_recurrent_state, layer.states))
    assert {variable.aggregation for variable in keras.metrics.Mean().variables} == {"sum"}


def test_optimizers_are_found_by_name_in_one_dictionary():
    keras_private.add_optimizer_name("plain_descent", keras.optimizers.SGD)
    assert type(keras.optimizers.get("plain_descent")) is type(keras.optimizers.SGD())
