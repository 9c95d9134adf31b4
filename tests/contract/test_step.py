"""The training step: who gets it, what it leaves untouched, and what it logs."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaAdam, AdaSGD, AdaSGDMixin, AdaSOAP
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    network,
    pinned,
    regression,
    rounding,
    stateful_network,
    stock,
    values,
)
from tests.support import BACKEND, compiled_step, tensorflow_only, to_numpy


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.hidden, self.head = layers.Dense(8, "tanh"), layers.Dense(1)

    def call(self, x):
        return self.head(self.hidden(x))


class Explicit(AdaSGDMixin, Subclassed):
    pass


def functional():
    x = keras.Input((4,))
    return keras.Model(x, layers.Dense(1)(layers.Dense(8, "tanh")(x)))


def by_minimize(optimizer):
    model, (x, y) = network(), regression()
    step = compiled_step(
        optimizer, model.trainable_variables, lambda x, y: ops.mean((model(x) - y) ** 2)
    )
    losses = [float(step(x[i : i + 16], y[i : i + 16])) for i in range(0, 64, 16)]
    return model, losses


def test_every_kind_of_model_takes_the_step_of_minimize(optimizer_class):
    expected, losses = by_minimize(optimizer_class(total_steps=4))
    for make in (functional, Subclassed, Explicit):
        model = make()
        model(regression()[0])
        model.set_weights(network().get_weights())
        history = fit(compiled(model, optimizer_class()))
        assert_close(model.get_weights(), expected.get_weights(), rounding(optimizer_class))
        assert history["loss"] == [pytest.approx(np.mean(losses), rel=1e-4)]


def test_a_model_that_builds_on_its_first_batch_trains_all_its_weights(optimizer_class):
    model = compiled(Subclassed(), optimizer_class())
    fit(model)
    assert all(np.any(to_numpy(layer.bias) != 0) for layer in (model.hidden, model.head))


def test_the_mixin_leaves_other_optimizers_alone():
    def trained(kind):
        keras.utils.set_random_seed(0)
        model = compiled(kind(), "sgd")
        assert set(fit(model)) == {"loss"}
        return model.get_weights()

    assert_identical(trained(Explicit), trained(Subclassed))


@pytest.mark.skipif(BACKEND == "torch", reason="PyTorch runs every step eagerly")
def test_all_modes_of_execution_agree(optimizer_class, request):
    dtype = None
    if optimizer_class is AdaSOAP:  # Its young bases magnify float32's last digit to the tolerance.
        dtype = "float64"
        request.getfixturevalue(dtype)

    def trained(**mode):
        model = network(layers.BatchNormalization(dtype=dtype), dtype=dtype)
        compiled(model, optimizer_class(), **mode)
        history = fit(model, epochs=2)
        return [*model.get_weights(), *(history[key] for key in sorted(history))]

    expected = trained(run_eagerly=True)
    modes = [{"jit_compile": True}, {"steps_per_execution": 2}]
    for mode in modes + [{"jit_compile": False}] * (BACKEND == "tensorflow"):
        assert_close(trained(**mode), expected, 1e-3)


def test_statistics_seeds_and_metrics_advance_once(optimizer_class):
    runs = []
    for optimizer in (pinned(optimizer_class), stock(optimizer_class)):
        model = compiled(stateful_network(), optimizer, metrics=["mae"])
        history = fit(model, epochs=2, validation_data=regression(seed=1))
        logs = [history[key] for key in ("loss", "mae", "val_loss", "val_mae")]
        runs.append([*values(model.variables), *logs])
    assert_close(*runs, rounding(optimizer_class))


def test_a_rejected_step_leaves_the_weights_bit_for_bit():
    model = compiled(network(), pinned(AdaSGD, 1e3))
    before = model.get_weights()
    assert fit(model)["rejection_rate"] == [1.0]
    assert model.optimizer.estimates.rejected_steps == 4
    assert_identical(model.get_weights(), before)


def test_a_trial_that_overflows_is_a_rejection():
    model = compiled(network(), pinned(AdaSGD, 1e30))
    before = model.get_weights()
    fit(model)
    assert (model.optimizer.estimates.rejected_steps, model.optimizer.estimates.skipped_steps) == (
        4,
        0,
    )
    assert_identical(model.get_weights(), before)
    assert all(np.isfinite(value).all() for value in values(model.optimizer.variables))


ESTIMATES = "curvature", "variance", "squared_gradient_norm"


@pytest.mark.host_logic
def test_csv_logger_gets_adasgds_estimates_but_a_metric_keeps_its_name(tmp_path):
    model = network()
    model.compile(AdaSGD(), "mse", metrics=[keras.metrics.MeanSquaredError("variance")])
    fit(model, callbacks=[keras.callbacks.CSVLogger(tmp_path / "log.csv")])
    row, estimates = (
        np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True),
        model.optimizer.estimates,
    )
    expected = estimates.curvature, row["loss"], estimates.squared_gradient_norm
    np.testing.assert_allclose([row[name] for name in ESTIMATES], expected, rtol=1e-5)


def test_the_progress_bar_and_history_show_the_step_size(optimizer_class, capsys):
    model = compiled(network(), optimizer_class())
    history = model.fit(*regression(), epochs=2, verbose=1).history
    of_trials = {"rejection_rate", *ESTIMATES} if optimizer_class is AdaSGD else set()
    assert set(history) == {"loss", "learning_rate", "step_size"} | of_trials
    assert history["learning_rate"] == history["step_size"]
    assert history["step_size"][-1] == model.optimizer.estimates.learning_rate
    output = capsys.readouterr().out
    assert all(key in output for key in history)


@tensorflow_only
def test_tensorboard_shows_the_step_size_beside_the_scripts_rate(optimizer_class, tmp_path):
    import tensorflow as tf
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    model = compiled(network(), optimizer_class(0.25))
    fit(model, callbacks=[keras.callbacks.TensorBoard(tmp_path)])
    events = EventAccumulator(str(tmp_path / "train")).Reload()
    rate, step_size = (
        tf.make_ndarray(events.Tensors(f"epoch_{key}")[0].tensor_proto)
        for key in ("learning_rate", "step_size")
    )
    assert (rate, step_size) == (0.25, pytest.approx(model.optimizer.estimates.learning_rate))
    for key in ESTIMATES if optimizer_class is AdaSGD else ():
        logged = tf.make_ndarray(events.Tensors(f"epoch_{key}")[0].tensor_proto)
        assert logged == pytest.approx(getattr(model.optimizer.estimates, key))


@tensorflow_only
def test_minimize_takes_tensorflows_own_variables_eagerly_and_in_a_graph(optimizer_class):
    import tensorflow as tf

    def path(make_variable, wrap):
        w, optimizer = make_variable(np.array([1.0, -2.0], "float32")), optimizer_class()
        step = wrap(lambda: optimizer.minimize(lambda: tf.reduce_sum(w**2 * [1, 3]), [w]))
        return [float(step()) for _ in range(4)]

    expected = path(keras.Variable, tf.function)
    assert expected[0] == 13.0
    assert expected[-1] < expected[0]
    for wrap in (lambda step: step, tf.function):
        assert path(tf.Variable, wrap) == pytest.approx(expected, rel=1e-4)


@tensorflow_only
def test_an_error_in_the_trial_leaves_the_weights():
    import tensorflow as tf

    w = tf.Variable([1.0, 2.0])

    def loss():
        if w[0] != 1:
            raise KeyboardInterrupt
        return tf.reduce_sum(w**2)

    with pytest.raises(KeyboardInterrupt):
        AdaSGD().minimize(loss, [w])
    assert w.numpy().tolist() == [1.0, 2.0]


@tensorflow_only
@pytest.mark.every_optimizer
def test_the_step_uses_no_host_function_and_only_operations_with_gpu_kernels(optimizer_class):
    import tensorflow as tf
    from tensorflow.python.framework import kernels

    model = keras.Sequential([keras.Input((3,), dtype="int32"), layers.Embedding(5, 2)])
    compiled(model, optimizer_class(clipnorm=1.0))
    step = tf.function(model.train_step, autograph=False)
    data = tf.zeros((2, 3), "int32"), tf.zeros((2, 3, 2))
    graph = step.get_concrete_function(data).graph.as_graph_def()
    nodes = [*graph.node, *(node for f in graph.library.function for node in f.node_def)]
    used = {node.op for node in nodes}
    assert not used & {"PyFunc", "EagerPyFunc", "PyFuncStateless"}

    def devices(op):
        return {kernel.device_type for kernel in kernels.get_registered_kernels_for_op(op).kernel}

    if "GPU" not in devices("AddV2"):
        pytest.skip("this build of TensorFlow lists no GPU kernels")
    assert [op for op in used if not devices(op) & {"GPU", "DEFAULT"}] == []


@tensorflow_only
@pytest.mark.parametrize("nesting", ["function", "loop"])
def test_graphs_nested_in_a_layer_get_the_same_step(optimizer_class, nesting):
    import tensorflow as tf

    class Block(keras.Model):
        def __init__(self, nested):
            super().__init__()
            self.body = stateful_network()
            self.body.layers[0].kernel.regularizer = keras.regularizers.L2(0.01)
            self.nested = nested
            self.in_function = tf.function(lambda x: self.body(x, training=True))

        def call(self, x):
            if not self.nested:
                return self.body(x, training=True)
            if nesting == "function":
                return self.in_function(x)
            return tf.map_fn(lambda part: self.body(part, training=True), x[None])[0]

    runs = []
    for nested in (True, False):
        model = compiled(Block(nested), optimizer_class())
        history = fit(model, epochs=2)
        runs.append([*values(model.variables), history["loss"], history["learning_rate"]])
    assert_close(*runs, 1e-3)


@tensorflow_only
def test_a_stateful_layer_that_builds_on_its_first_batch(optimizer_class):
    runs = []
    for optimizer in (pinned(optimizer_class), stock(optimizer_class)):
        keras.utils.set_random_seed(0)
        model = Subclassed()
        model.hidden = layers.SimpleRNN(2, stateful=True)
        x, y = regression()
        fit(compiled(model, optimizer), x[..., None], y)
        runs.append(model.get_weights())
    assert_close(*runs, rounding(optimizer_class))


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_fit_takes_the_steps_of_apply(kind):
    class Wrapped(keras.optimizers.Optimizer):
        """Hides ours from `fit`, so that Keras's own step hands it the gradients."""

        def __init__(self):
            super().__init__(1.0)
            self.inner = kind(total_steps=8)

        def build(self, variables):
            self.inner.build(variables)
            super().build(variables)

        @property
        def variables(self):
            return [*super().variables, *self.inner.variables]

        def apply(self, grads, trainable_variables=None):
            self.inner.apply(grads, trainable_variables)

    models = [compiled(network(), optimizer) for optimizer in (kind(), Wrapped())]
    for model in models:
        fit(model, epochs=2)
    assert_close(*(model.get_weights() for model in models), rounding(kind))
