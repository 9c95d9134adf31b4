"""When `fit` restrains the kernels, and what becomes of their anchors."""

import keras
import numpy as np
import pytest
from keras import callbacks, layers

from keras_adasgd import AdaAdam, AdaSOAP
from keras_adasgd.core.constants import Constants
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    network,
    regression,
    values,
)
from tests.support import tensorflow_only

X, Y = regression()


def anchors(model):
    return [np.array(v.numpy()) for v in model.optimizer.variables if v.name.endswith("_anchor")]


def patient():
    return callbacks.EarlyStopping("loss", patience=99)


@pytest.mark.host_logic
@pytest.mark.parametrize(
    ("arguments", "options"),
    [({}, {}), ({}, {"epochs": 2, "steps_per_epoch": 2}), ({"restraint": False}, {"epochs": 2})],
    ids=["one epoch", "steps_per_epoch", "turned off"],
)
def test_a_run_that_repeats_no_pass_keeps_no_anchors(arguments, options):
    model = compiled(network(), AdaAdam(**arguments))
    fit(model, **options)
    assert not anchors(model)


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_the_pull_begins_with_the_second_pass_and_leads_towards_the_start(kind):
    def epochs(restraint):
        keras.utils.set_random_seed(0)
        model = compiled(network(layers.Dense(64, "tanh")), kind(restraint=restraint))
        seen = [model.get_weights()]
        spy = callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(model.get_weights()))
        fit(model, epochs=30, callbacks=[spy])
        return seen, anchors(model)

    (held, kept), (free, _) = epochs(True), epochs(False)
    assert_identical(kept, held[0][::2])
    assert_close(held[1], free[1], 1e-6)
    assert np.linalg.norm(held[-1][0] - kept[0]) < 0.98 * np.linalg.norm(free[-1][0] - kept[0])


@pytest.mark.host_logic
def test_a_script_that_stops_on_held_out_data_gets_a_third_of_the_pull():
    def trained(monitor, share):
        model = compiled(network(layers.Dense(64, "tanh", kernel_initializer=seeded)), AdaAdam())
        model.optimizer._constants = Constants(pull=share * Constants.pull)
        stop = callbacks.EarlyStopping(monitor, patience=99)
        fit(model, epochs=15, validation_data=(X, Y), callbacks=[stop])
        return model.get_weights()

    seeded = keras.initializers.GlorotUniform(0)
    watched = trained("val_loss", 1)
    assert_close(watched, trained("loss", 0.33), 1e-4)
    assert abs(watched[0] - trained("loss", 1)[0]).max() > 1e-3


def test_a_later_fit_can_begin_it_and_each_run_has_anchors_of_its_own():
    model = compiled(network(), AdaAdam())
    fit(model)
    for _ in range(2):
        start = model.get_weights()[::2]
        fit(model, epochs=2)
        assert_identical(anchors(model), start)


@pytest.mark.host_logic
def test_steps_outside_fit_get_no_pull():
    model = compiled(network(), AdaAdam())
    fit(model, epochs=2)
    weights, state, ends = model.get_weights(), values(model.optimizer.variables), []
    for factor in (1, 9):
        model.set_weights(weights)
        model.optimizer.set_weights([*state[:-1], factor * state[-1]])
        model.train_on_batch(X, Y)
        ends.append(model.get_weights())
    assert_identical(*ends)


@pytest.mark.host_logic
@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("saved", ["", "anchors", "average", "anchors average", "average anchors"])
@pytest.mark.parametrize("loading", ["", "anchors average", "average anchors"])
def test_anchors_and_an_average_load_whichever_came_first(saved, loading):
    def trained(parts, seed):
        model = compiled(network(seed=seed), AdaAdam())
        for part in ["", *parts.split()]:
            fit(model, epochs=1 + (part == "anchors"), callbacks=[patient()] * (part == "average"))
        return model.optimizer

    def by_name(optimizer):
        """The paths of two models differ only in their layers' numbers."""
        late = [v for v in optimizer.variables if v.name.endswith(("anchor", "ed", "mean_weight"))]
        return sorted(late, key=lambda v: v.name.rpartition("_")[2])

    source, target = trained(saved, 0), trained(loading, 1)
    target.set_weights(values(source.variables))
    assert_identical(values(target.variables[:20]), values(source.variables[:20]))
    found = [value for value in values(by_name(target)) if value.any()]
    assert_identical(found, [value for value in values(by_name(source)) if value.any()])


@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("dtype", ["bfloat16", "float64"])
def test_a_kernel_of_another_dtype_keeps_its_anchor_in_a_file(dtype, tmp_path):
    model = compiled(network(layers.Dense(8, dtype=dtype)), AdaAdam())
    start = model.get_weights()[::2]
    fit(model, epochs=2)
    model.save(tmp_path / "model.keras")
    assert_identical(anchors(keras.saving.load_model(tmp_path / "model.keras")), start)


@tensorflow_only
def test_a_checkpoint_of_tensorflow_holds_the_anchors(tmp_path):
    import tensorflow as tf

    first, resumed = (compiled(network(), AdaAdam(total_steps=16)) for _ in range(2))
    fit(first, epochs=2)
    path = tf.train.Checkpoint(model=first, optimizer=first.optimizer).write(str(tmp_path / "c"))
    tf.train.Checkpoint(model=resumed, optimizer=resumed.optimizer).read(path).expect_partial()
    for model in (first, resumed):
        fit(model, epochs=2)
    assert_identical(resumed.get_weights(), first.get_weights())


@pytest.mark.host_logic
@pytest.mark.parametrize("scale", [1, 30])
def test_a_linear_regression_ends_within_a_fraction_of_a_standard_error(scale):
    x = (generator := np.random.default_rng(0)).normal(size=(256, 8))
    x += 0.7 * x[:, :1]
    y = scale * (x @ generator.normal(size=(8, 1)) + 1 + generator.normal(size=(len(x), 1)))
    model = compiled(keras.Sequential([keras.Input((8,)), layers.Dense(1)]), AdaAdam())
    fit(model, x, y, epochs=100, batch_size=32, shuffle=True)
    design = np.hstack([x, np.ones_like(y)])
    exact, squares, *_ = np.linalg.lstsq(design, y[:, 0])
    errors = np.sqrt(squares / (len(x) - 9) * np.diag(np.linalg.inv(design.T @ design)))
    found = np.concatenate([weight.ravel() for weight in model.get_weights()])
    assert abs((found - exact) / errors).max() < 0.3
