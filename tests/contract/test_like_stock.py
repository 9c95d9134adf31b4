"""At the same step size, every feature gives the run of Keras's own optimizer.

A trial that missed a part of the loss would differ from the first pass at step size 0, and the
warning about that fails the test.
"""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd.monitor.estimates import TrialEstimates
from tests.contract.tools import (
    assert_close,
    compiled,
    fit,
    network,
    pinned,
    regression,
    rounding,
    stock,
    values,
)
from tests.support import BACKEND

X, Y = regression()
WEIGHTS = np.linspace(0, 2, 64, dtype="float32")
IDS = np.random.default_rng(0).integers(0, 6, (64, 5)).astype("int32")
CASES = []


def case(function):
    """Gives a model, the arguments of `compile` and those of `fit`."""
    CASES.append(function)
    return function


class Penalized(layers.Layer):
    def call(self, x):
        self.add_loss(0.1 * ops.mean(x**2))
        return x


@case
def sample_weights_regularizers_and_add_loss():
    model = network(Penalized(), kernel_regularizer="l2", activity_regularizer="l1")
    return model, {"weighted_metrics": ["mae"]}, {"sample_weight": WEIGHTS}


@case
def class_weights_and_a_smaller_last_batch():
    model = network(layers.Dense(2))
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    data = {"y": (Y > 0).astype("int32"), "class_weight": {0: 1, 1: 3}, "batch_size": 24}
    return model, {"loss": loss}, data


@case
def batches_of_one():
    return network(), {}, {"x": X[:8], "y": Y[:8], "batch_size": 1}


@case
def dict_inputs_and_several_weighted_outputs():
    inputs = {name: keras.Input((2,), name=name) for name in "ab"}
    hidden = layers.Dense(4, "tanh")(layers.Concatenate()(list(inputs.values())))
    model = keras.Model(inputs, {name: layers.Dense(1, name=name)(hidden) for name in "pq"})
    losses = {"loss": {"p": "mse", "q": "huber"}, "loss_weights": {"p": 1.0, "q": 0.3}}
    return model, losses, {"x": {"a": X[:, :2], "b": X[:, 2:]}, "y": {"p": Y, "q": -Y}}


@case
def masks_and_repeated_ids():
    stack = [layers.Embedding(6, 3, mask_zero=True), layers.Dense(1)]
    model = keras.Sequential([keras.Input((5,), dtype="int32"), *stack])
    return model, {}, {"x": IDS, "y": (IDS[..., None] / 3).astype("float32")}


@case
def an_overridden_compute_loss():
    class Own(keras.Sequential):
        def compute_loss(self, x, y, y_pred, sample_weight=None):
            return ops.mean(ops.log(1 + (y - y_pred) ** 2))

    return Own([keras.Input((4,)), layers.Dense(1)]), {"loss": None}, {}


@case
def a_py_dataset():
    class Batches(keras.utils.PyDataset):
        def __len__(self):
            return 4

        def __getitem__(self, index):
            return X[index::4], Y[index::4]

    return network(), {}, {"x": Batches(), "y": None, "batch_size": None}


@case
def frozen_layers_and_weights_without_a_gradient():
    class Unused(layers.Layer):
        def build(self, shape):
            self.unused = self.add_weight((2,), "ones")

        def call(self, x):
            return x

    return network(Unused(), layers.BatchNormalization(trainable=False), trainable=False), {}, {}


@case
def a_stateful_recurrent_layer():
    stack = [layers.Reshape((4, 1)), layers.SimpleRNN(3, stateful=True), layers.Dense(1)]
    return keras.Sequential([keras.Input(batch_shape=(16, 4)), *stack]), {}, {}


@case
def random_augmentation_and_noise():
    stack = [layers.RandomFlip(seed=1), layers.RandomContrast(0.2, seed=2)]
    stack += [layers.GaussianNoise(0.1), layers.Flatten(), layers.Dropout(0.2), layers.Dense(1)]
    model = keras.Sequential([keras.Input((2, 2, 1)), *stack])
    return model, {}, {"x": abs(X).reshape(-1, 2, 2, 1)}


@case
def constraints():
    model = network(
        kernel_constraint=keras.constraints.NonNeg(),
        bias_constraint=keras.constraints.MaxNorm(0.01),
    )
    return model, {}, {}


if BACKEND != "jax":  # There Keras drops the rewritten kernel, and allows no global seed.

    @case
    def spectral_normalization():
        return network(layers.SpectralNormalization(layers.Dense(4))), {}, {}

    @case
    def the_global_seed_generator():
        noisy = layers.Lambda(lambda x: x + 0.1 * keras.random.normal((8,)), output_shape=(8,))
        return network(noisy), {}, {}


def run(make_case, optimizer):
    keras.utils.set_random_seed(0)
    model, compile_options, fit_options = make_case()
    model.compile(optimizer, **({"loss": "mse"} | compile_options))
    options = {"x": X, "y": Y, "batch_size": 16, "shuffle": False} | fit_options
    history = model.fit(**options, epochs=2, verbose=0).history
    ours = {"step_size", "rejection_rate", *TrialEstimates._fields}
    logs = [history[key] for key in sorted(set(history) - ours)]
    return [*values(model.variables), *logs]


@pytest.mark.filterwarnings("ignore:Gradients do not exist")
@pytest.mark.parametrize("make_case", CASES)
def test_feature(optimizer_class, make_case):
    runs = [run(make_case, make(optimizer_class)) for make in (pinned, stock)]
    assert_close(*runs, rounding(optimizer_class))


@pytest.mark.parametrize(
    "options",
    [
        {"clipnorm": 0.3, "loss_scale_factor": 128.0},
        {"clipvalue": 0.1, "use_ema": True, "ema_momentum": 0.5},
        {"global_clipnorm": 0.3, "weight_decay": 0.2},
        {"weight_decay": 0.2, "use_ema": True, "ema_momentum": 0.5, "ema_overwrite_frequency": 3},
    ],
    ids="+".join,
)
def test_option(optimizer_class, options):
    runs = []
    for make in (pinned, stock):
        optimizer, model = make(optimizer_class, **options), network(bias_initializer="ones")
        optimizer.exclude_from_weight_decay([model.weights[2]], var_names=["bias"])
        model.compile(optimizer, "mse")
        fit(model, epochs=2)
        runs.append(model.get_weights())
    assert_close(*runs, rounding(optimizer_class))


def test_train_on_batch_returns_what_it_does_under_stock(optimizer_class):
    runs = []
    for make in (pinned, stock):
        model = network()
        model.compile(make(optimizer_class), "mse")
        results = [model.train_on_batch(X, Y) for _ in range(3)]
        assert all(np.ndim(result) == 0 for result in results)
        runs.append([results, *model.get_weights()])
    assert_close(*runs, rounding(optimizer_class))


def test_unfreezing_and_compiling_again(optimizer_class):
    model = network(trainable=False)
    frozen = model.layers[0].get_weights()[0]
    for trainable in (False, True):
        model.layers[0].trainable = trainable
        model.compile(optimizer_class(), "mse")
        fit(model)
        assert np.array_equal(model.layers[0].get_weights()[0], frozen) != trainable


@pytest.mark.filterwarnings("ignore:The model does not have any trainable")
@pytest.mark.parametrize("scaled", [False, True])
def test_a_model_with_nothing_to_train_logs_its_loss(optimizer_class, scaled):
    model, optimizer = network(), optimizer_class()
    model.trainable = False
    model.compile(keras.optimizers.LossScaleOptimizer(optimizer) if scaled else optimizer, "mse")
    assert fit(model)["loss"] == [pytest.approx(model.evaluate(X, Y, verbose=0), rel=1e-5)]


def test_averages_that_saw_no_step_do_not_overwrite_the_model(optimizer_class):
    model = network()
    model.compile(optimizer_class(use_ema=True), "mse")
    model.optimizer.build(model.trainable_variables)
    before = model.get_weights()
    fit(model, epochs=1, initial_epoch=1)
    assert_close(model.get_weights(), before, 0)


def test_averaged_weights_survive_a_second_fit(optimizer_class):
    model = compiled(network(), optimizer_class(use_ema=True))
    first, second = (fit(model)["loss"][0] for _ in range(2))
    assert second < first
