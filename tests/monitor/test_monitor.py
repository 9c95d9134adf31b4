"""`Monitor`, against a callback that looks at every step."""

import math
import sys

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, AdaSGD, Monitor
from keras_adasgd.monitor.interval_loss import IntervalLoss, Sums

BATCH = 4
SIZES = [BATCH] * 6 + [1]  # An epoch's batches.
X = np.random.default_rng(0).normal(size=(sum(SIZES), 3)).astype("float32")
Y = X @ np.float32([[1], [-2], [3]]) + np.random.default_rng(1).normal(size=(len(X), 1))


def compiled(optimizer, **options):
    """Eager, since tracing a step takes longer than all the steps of a test."""
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1)])
    model.compile(optimizer, "mse", **({"run_eagerly": True, "jit_compile": False} | options))
    return model


def fit(model, *callbacks, x=X, epochs=2, **options):
    options |= {"batch_size": BATCH, "shuffle": False, "verbose": 0}
    return model.fit(x, Y, epochs=epochs, callbacks=list(callbacks), **options)


class Witness(keras.callbacks.Callback):
    """Computes each batch's loss by hand, and keeps the estimates after each step."""

    def __init__(self):
        super().__init__()
        self.losses, self.sizes, self.estimates = [], [], []

    def on_train_batch_begin(self, batch, logs=None):
        kernel, bias = self.model.get_weights()
        rows = slice(BATCH * batch, BATCH * (batch + 1))
        self.losses.append(np.mean((X[rows] @ kernel + bias - Y[rows]) ** 2))
        self.sizes.append(SIZES[batch])

    def on_train_batch_end(self, batch, logs=None):
        self.estimates.append(self.model.optimizer.estimates)

    def mean_losses(self, ends):
        return [
            np.average(self.losses[start:end], weights=self.sizes[start:end])
            for start, end in zip([0, *ends], ends, strict=False)
        ]


def test_records_the_estimates_and_each_intervals_loss(optimizer_class):
    monitor, witness = Monitor(every=3), Witness()
    fit(compiled(optimizer_class()), monitor, witness, validation_data=(X, Y + 100))

    history, ends = monitor.history, [3, 6, 9, 12, 14]
    assert history["step"] == ends
    np.testing.assert_allclose(history["loss"], witness.mean_losses(ends), rtol=1e-4)
    of_trials = ["curvature", "variance"] if optimizer_class is AdaSGD else []
    assert ("rejection_rate" in history) == ("curvature" in history) == bool(of_trials)
    for name in ("learning_rate", "squared_gradient_norm", "local_phase", *of_trials):
        expected = [getattr(witness.estimates[end - 1], name) for end in ends]
        np.testing.assert_array_equal(history[name], expected)
    assert history["local_phase"][-1]


def test_compiled_executions_of_several_steps_give_the_same_records():
    """Alone, so that on JAX nothing else fetches the state, and dispatch stays asynchronous."""
    torch = keras.backend.backend() == "torch"
    if torch and keras.version() < "3.16":
        pytest.skip("needs steps_per_execution on PyTorch")
    monitor, witness = Monitor(every=3), Witness()
    fit(compiled(AdaSGD()), witness)
    options = {} if torch else {"run_eagerly": False, "jit_compile": "auto"}
    fit(compiled(AdaSGD(), steps_per_execution=2, **options), monitor)

    ends = [4, 6, 9, 13, 14]  # Executions end after 2, 4, 6, 7, 9, 11, 13 and 14 steps.
    assert monitor.history["step"] == ends
    np.testing.assert_allclose(monitor.history["loss"], witness.mean_losses(ends), rtol=1e-3)
    expected = [witness.estimates[end - 1].learning_rate for end in ends]
    np.testing.assert_allclose(monitor.history["learning_rate"], expected, rtol=1e-3)


@pytest.mark.long_run
def test_it_chooses_its_interval_and_draws_the_validation_loss(tmp_path):
    monitor = Monitor()
    history = fit(compiled(AdaSGD(), run_eagerly=False), monitor, epochs=30, validation_data=(X, Y))
    assert monitor.history["step"] == list(range(2, 211, 2))
    drawn = monitor.plot(tmp_path / "run.png").axes[0].lines[1]
    assert list(drawn.get_xdata()) == list(range(7, 211, 7))
    assert list(drawn.get_ydata()) == history.history["val_loss"]


@pytest.mark.filterwarnings("ignore::keras_adasgd.TrainingWarning")
def test_counts_rejected_and_skipped_steps():
    monitor, x = Monitor(every=4), X.copy()
    x[BATCH] = np.nan
    fit(compiled(AdaSGD(min_learning_rate=100)), monitor, x=x, epochs=1)

    assert monitor.history["skip_rate"] == [1 / 4, 0]
    assert monitor.history["rejection_rate"] == [3 / 4, 1]
    assert np.isfinite(monitor.history["loss"]).all()


def test_goes_on_over_several_fits_and_a_new_optimizer():
    monitor, witness, model = Monitor(every=5), Witness(), compiled(AdaSGD())
    fit(model, monitor, witness, epochs=1)
    model.evaluate(X, Y, callbacks=[monitor], verbose=0)
    fit(model, monitor, witness, epochs=1)
    model.compile(AdaAdam(), "mse", run_eagerly=True, jit_compile=False)
    fit(model, monitor, witness, epochs=1)

    ends = [5, 7, 10, 14, 15, 20, 21]
    assert np.isnan(monitor.history["curvature"]).tolist() == [False] * 4 + [True] * 3
    assert monitor.history["step"] == ends
    np.testing.assert_allclose(monitor.history["loss"], witness.mean_losses(ends), rtol=1e-4)


def test_reaches_the_optimizer_inside_a_loss_scale_optimizer(optimizer_class):
    monitor, inner = Monitor(every=7), optimizer_class()
    history = fit(compiled(keras.optimizers.LossScaleOptimizer(inner)), monitor, epochs=1).history

    assert monitor.history["step"] == [7]
    assert monitor.history["learning_rate"] == [inner.estimates.learning_rate]
    assert monitor.history["loss"] == pytest.approx(history["loss"])


def test_loss_of_another_callbacks_evaluation_is_not_taken_for_the_training_loss():
    monitor, witness, model = Monitor(every=5), Witness(), compiled(AdaSGD())
    many = np.tile(X, (2, 1)), np.tile(Y + 100, (2, 1))
    evaluation = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: model.evaluate(*many, verbose=0)
    )
    fit(model, evaluation, monitor, witness, epochs=1)

    np.testing.assert_allclose(monitor.history["loss"], [*witness.mean_losses([5]), np.nan], 1e-4)


def test_loss_that_is_lost_in_the_epochs_sum_is_nan():
    loss = IntervalLoss()
    loss.add(Sums(total=1e6, weight=10, resolution=0.03), batches=10)
    assert loss.pop() == 1e5
    loss.add(Sums(total=1e6 + 0.0625, weight=20, resolution=0.03), batches=20)
    assert math.isnan(loss.pop())


def test_leaves_asynchronous_dispatch_on():
    alone, monitored = keras.callbacks.CallbackList([]), keras.callbacks.CallbackList([Monitor()])
    assert monitored._async_train == alone._async_train


def test_refuses_another_optimizer():
    with pytest.raises(ValueError, match=r"compiled with SGD\. Choose one of those"):
        fit(compiled(keras.optimizers.LossScaleOptimizer(keras.optimizers.SGD())), Monitor())


@pytest.mark.parametrize("every", [0, -1, 2.5, True, "epoch"])
def test_refuses_an_interval_that_is_no_number_of_steps(every):
    with pytest.raises(ValueError, match="`every` must be"):
        Monitor(every=every)


@pytest.fixture
def filled():
    monitor = Monitor()
    monitor.history.update(
        step=[10, 20, 30, 40, 50],
        loss=[5, 1, 0.1, -1, -2],
        learning_rate=[1, 1, 0.01, 1, 0],
        curvature=[1, 2, 3, 2, 1],
        variance=[math.nan] * 5,
        squared_gradient_norm=[math.nan] * 5,
        local_phase=[False, True, True, False, True],
        rejection_rate=[0.5, 0, 0, 0, 0],
        skip_rate=[0] * 5,
    )
    return monitor


def test_plot_shows_what_was_estimated_and_shades_the_local_phases(filled, tmp_path):
    figure = filled.plot(tmp_path / "run.png")

    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert {axes.get_ylabel(): axes.get_yscale() for axes in figure.axes} == {
        "Loss": "linear",
        "Learning rate": "log",
        "Curvature": "linear",
        "Steps not taken": "linear",
    }
    loss = figure.axes[0]
    assert list(loss.lines[0].get_ydata()) == filled.history["loss"]
    spans = [(loss.transData.inverted().transform(s.get_verts()))[:, 0] for s in loss.patches]
    np.testing.assert_allclose([(x.min(), x.max()) for x in spans], [(10, 30), (40, 50)])


def test_plot_without_a_path_opens_the_figure_in_pyplot(filled):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = filled.plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


@pytest.mark.parametrize("wrap", [lambda inner: inner, keras.optimizers.LossScaleOptimizer])
def test_plot_layers_draws_each_weights_highest_rate_in_its_layers_row(wrap, tmp_path):
    stack = [keras.layers.Dense(n, name=name) for name, n in (("body", 30), ("head", 1))]
    model, monitor = keras.Sequential([keras.Input((3,)), *stack], name="net"), Monitor()
    model.compile(wrap(AdaAdam()), "mse")
    fit(model, monitor)
    rates = model.optimizer.highest_learning_rates
    (axes,) = monitor.plot_layers(tmp_path / "layers.png").axes

    assert (tmp_path / "layers.png").read_bytes().startswith(b"\x89PNG")
    rows = [label.get_text() for label in axes.get_yticklabels()]
    assert rows == ["net/body", "net/head"]
    drawn = {
        f"{rows[int(row)]}/{line.get_label()}": rate
        for line in axes.lines
        for rate, row in line.get_xydata()
    }
    assert drawn == rates


def test_plot_layers_says_that_adasgd_has_one_rate():
    fit(compiled(AdaSGD()), monitor := Monitor())
    with pytest.raises(ValueError, match="AdaSGD has one for all"):
        monitor.plot_layers()


def test_plot_names_what_is_missing(filled, monkeypatch):
    with pytest.raises(ValueError, match=r"callbacks=\[monitor\]"):
        Monitor().plot()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        filled.plot()
