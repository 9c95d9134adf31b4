"""Averaged weights, in `fit` and in a loop of one's own."""

import keras
import numpy as np
import pytest
from keras import callbacks

from keras_adasgd import AdaAdam, AdaSOAP
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    mean_squared_error,
    network,
    regression,
    values,
)
from tests.support import BACKEND, compiled_step, tensorflow_only, to_numpy, variable

X, Y = regression()


def patient():
    return callbacks.EarlyStopping("loss", patience=99)


class Spy(callbacks.Callback):
    """Notes the weights after each step and each epoch, and stops or fails after some steps."""

    def __init__(self, steps=None, error=None):
        super().__init__()
        self.limit, self.error, self.steps, self.epochs = steps, error, [], []

    def on_train_batch_end(self, batch, logs=None):
        self.steps.append(self.model.get_weights())
        if len(self.steps) == self.limit:
            self.model.stop_training = True
            if self.error:
                raise self.error

    def on_epoch_end(self, epoch, logs=None):
        self.epochs.append(self.model.get_weights())


def mean_of(steps, length=np.inf):
    """The formula of docs/how-it-works/adaadam.md."""
    mean = steps[0]
    for k, weights in enumerate(steps, 1):
        span = min(k, length - k + 1)
        share = min(20 / (span + 19), max(2 / (span + 1), 0.01) if length < np.inf else 1)
        mean = [old + share * (new - old) for old, new in zip(mean, weights, strict=True)]
    return mean


def keeps_average(model):
    return any("mean_weight" in v.name for v in model.optimizer.variables)


def test_fit_shows_the_average_and_trains_on_from_its_own_weights(tmp_path):
    plain, spy = Spy(), Spy()
    reference = compiled(network(), AdaAdam(average_weights=False))
    fit(reference, epochs=4, callbacks=[patient(), plain])
    assert not keeps_average(reference)

    savers = [
        callbacks.ModelCheckpoint(
            f"{tmp_path}/{name}{{epoch}}.weights.h5", save_weights_only=True, save_freq=often
        )
        for name, often in (("epoch", "epoch"), ("batch", 6))
    ]
    model = compiled(network(), AdaAdam())
    logs = fit(model, epochs=4, callbacks=[spy, *savers, patient()], validation_data=(X, Y))
    assert_close(spy.steps[-1], plain.steps[-1], 1e-5)
    assert_close(model.get_weights(), spy.steps[-1], 1e-6)  # The decay has ended.
    for epoch, seen in enumerate(spy.epochs, 1):
        assert_close(seen, mean_of(spy.steps[: 4 * epoch], 16), 1e-5)

    copy = network()
    for name, steps in (("batch2", 6), ("epoch2", 8)):
        copy.load_weights(tmp_path / f"{name}.weights.h5")
        assert_close(copy.get_weights(), mean_of(spy.steps[:steps], 16), 1e-5)
    assert logs["val_loss"][1] == pytest.approx(mean_squared_error(copy, X, Y), rel=1e-5)
    assert "_save_model" not in vars(savers[0])


def test_a_run_resumes_exactly_from_files_and_from_an_interrupt(tmp_path):
    def new():
        return compiled(network(), AdaAdam())

    whole, spy = new(), Spy(12)
    savers = [
        callbacks.ModelCheckpoint(f"{tmp_path}/{{epoch}}.keras"),
        callbacks.ModelCheckpoint(f"{tmp_path}/{{epoch}}.weights.h5", save_weights_only=True),
    ]
    fit(whole, epochs=9, callbacks=[patient(), spy, *savers])

    from_weights, interrupted, failing = new(), new(), Spy(8, KeyboardInterrupt)
    from_weights.load_weights(tmp_path / "2.weights.h5")
    with pytest.raises(KeyboardInterrupt):
        fit(interrupted, epochs=9, callbacks=[patient(), failing])
    assert_identical(interrupted.get_weights(), spy.epochs[1])

    for model in (keras.saving.load_model(tmp_path / "2.keras"), from_weights, interrupted):
        fit(model, initial_epoch=2, epochs=9, callbacks=[patient(), Spy(4)])
        assert_identical(model.get_weights(), whole.get_weights())


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize(("saved", "loading"), [(True, None), (True, False), (False, True)])
def test_the_other_state_loads_if_only_one_side_has_an_average(saved, loading):
    weights = [variable([[1, 2], [3, 5]])]
    source, target = AdaAdam(average_weights=saved), AdaAdam(average_weights=loading)
    source.apply([weights[0].value * 1], weights)
    target.build(weights)
    target.set_weights(values(source.variables))
    count = min(len(source.variables), len(target.variables))
    assert_identical(values(target.variables[:count]), values(source.variables[:count]))
    assert (len(target.variables) == len(source.variables)) == (loading is None)


def test_weights_that_the_user_sets_are_kept_and_a_new_run_starts_from_those_shown():
    model, starts = compiled(network(), AdaAdam(average_weights=True)), []

    def prune(epoch, logs):
        model.weights[0].assign(np.zeros((4, 8)))

    pruner = callbacks.LambdaCallback(
        on_epoch_begin=lambda epoch, logs: starts.append(model.get_weights()), on_epoch_end=prune
    )
    fit(model, epochs=9, callbacks=[pruner, spy := Spy(8)])
    assert not starts[1][0].any()
    assert_identical(starts[1][1:], spy.steps[3][1:])
    shown = model.get_weights()
    fit(model, epochs=9, callbacks=[spy := Spy(3), pruner])
    assert_identical(starts[2], shown)
    assert_close(spy.epochs[0], mean_of(spy.steps, 36), 1e-5)


def test_it_starts_in_a_later_fit_and_shows_only_where_the_decay_may_not_come():
    model = compiled(network(), AdaSOAP())
    fit(model)
    assert not keeps_average(model)
    fit(model, epochs=9, callbacks=[patient(), spy := Spy(6)])
    assert_close(model.get_weights(), mean_of(spy.steps, 36), 1e-5)
    fit(model, epochs=9, callbacks=[spy := Spy(6)])
    assert_identical(model.get_weights(), spy.steps[-1])


@pytest.mark.filterwarnings("ignore:Your input ran out of data", "ignore:.*shuffle=True")
def test_one_epoch_of_unknown_length_ends_at_the_average():
    model = compiled(network(), AdaAdam())
    fit(model, ((X[n::8], Y[n::8]) for n in range(8)), callbacks=[spy := Spy()])
    assert_close(model.get_weights(), mean_of(spy.steps), 1e-5)


def test_never_beside_use_ema():
    with pytest.raises(ValueError, match="`average_weights` and `use_ema`"):
        AdaAdam(average_weights=True, use_ema=True)
    model = compiled(network(), AdaAdam(use_ema=True))
    fit(model, epochs=0, callbacks=[patient()])
    model.optimizer.build(model.trainable_variables)
    assert not keeps_average(model)


def stepped(optimizer, weight, steps):
    step, seen = compiled_step(optimizer, [weight], lambda g: keras.ops.sum(g * weight)), []
    for gradient in np.random.default_rng(0).normal(size=(steps, 2)).astype("float32"):
        step(gradient)
        seen.append([to_numpy(weight)])
    return step, seen


@pytest.mark.filterwarnings("ignore:AdaAdam skipped")
def test_the_context_for_a_loop_of_ones_own():
    weight, optimizer = variable([1, 2]), AdaAdam(average_weights=True)
    with optimizer.averaged_weights():  # There is none yet.
        assert to_numpy(weight).tolist() == [1, 2]
    step, seen = stepped(optimizer, weight, 30)
    step(np.float32([np.nan, 0]))
    with pytest.raises(ZeroDivisionError), optimizer.averaged_weights():
        with optimizer.averaged_weights():
            pass
        assert_close(values([weight]), mean_of(seen), 1e-6)
        raise ZeroDivisionError
    assert_identical(values([weight]), seen[-1])

    with pytest.warns(UserWarning, match="within `averaged_weights"), optimizer.averaged_weights():
        step(np.float32([1, 1]))
    with pytest.raises(ValueError, match="average_weights=True"), AdaAdam().averaged_weights():
        pass


@pytest.mark.skipif(BACKEND == "torch", reason="needs XLA")
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_xla_keeps_the_average_of_narrow_weights(dtype):
    layer = keras.layers.Dense(1, dtype=dtype, use_bias=False)
    model, spy = keras.Sequential([keras.Input((4,)), layer]), Spy(12)
    fit(compiled(model, AdaAdam(), jit_compile=True), epochs=99, callbacks=[patient(), spy])
    steps = [[weight.astype("float32") for weight in weights] for weights in spy.steps]
    (slot,) = (v for v in model.optimizer.variables if "mean_weight" in v.name)
    assert_close(values([slot]), steps[-1], 0)  # The two have traded places.
    assert_close([model.get_weights()[0].astype("float32")], mean_of(steps, 396), 1e-2)
    assert abs(mean_of(steps, 396)[0] - steps[-1][0]).max() > 0.025  # Beyond that tolerance.


def test_the_average_obeys_a_constraint_and_a_ctrl_c_leaves_no_half_swap(monkeypatch):
    weight, optimizer = variable([0.6, 0.8]), AdaAdam(min_learning_rate=0.3, average_weights=True)
    weight.constraint = keras.constraints.UnitNorm()
    _, seen = stepped(optimizer, weight, 30)
    assert np.linalg.norm(mean_of(seen)) < 0.999
    slot, shown = optimizer.variables[-1], mean_of(seen)[0] / np.linalg.norm(mean_of(seen))

    def interrupted(value):
        monkeypatch.undo()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), optimizer.averaged_weights():
        assert_close(values([weight]), [shown])
        monkeypatch.setattr(slot, "assign", interrupted)
    assert_identical(values([weight]), seen[-1])
    assert_close(values([slot]), [shown])


@tensorflow_only
def test_under_mixed_precision_and_in_a_checkpoint_of_tensorflow(tmp_path):
    import tensorflow as tf

    def new():
        optimizer = keras.optimizers.LossScaleOptimizer(AdaAdam(), initial_scale=8.0)
        model = compiled(network(dtype="mixed_float16"), optimizer)
        return model, tf.train.Checkpoint(model=model, optimizer=optimizer)

    (model, checkpoint), (copy, other) = new(), new()
    fit(model, epochs=9, callbacks=[patient(), spy := Spy(4)])
    with model.optimizer.averaged_weights():
        assert_close(model.get_weights(), mean_of(spy.steps, 36), 1e-5)
    other.read(checkpoint.write(f"{tmp_path}/checkpoint"))
    for each in (model, copy):
        fit(each, initial_epoch=1, epochs=9, callbacks=[patient(), Spy(4)])
    assert_identical(copy.get_weights(), model.get_weights())


def masked(share):
    return lambda kernel, step: kernel * (np.arange(32).reshape(4, 8) >= 32 * share(step))


WRITERS = {
    "a mask": (masked(lambda step: 0.9), lambda kernel: (kernel == 0).sum() == 29),
    "a growing mask": (masked(lambda step: step / 16), lambda kernel: (kernel == 0).sum() == 24),
    "clipping": (lambda kernel, step: kernel.clip(-0.25, 0.25), lambda k: abs(k).max() <= 0.25),
    "one clip, not at the end": (
        lambda kernel, step: kernel.clip(-0.1, 0.1) if step == 10 else kernel,
        lambda kernel: abs(kernel).max() < 0.11,
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_a_tensor_that_a_callback_writes_keeps_its_values(kind, writer):
    write, holds = WRITERS[writer]

    def after_batch(batch, logs):
        kernel = callback.model.weights[0]
        kernel.assign(write(to_numpy(kernel), len(spy.steps) + 1))

    callback, spy = callbacks.LambdaCallback(on_train_batch_end=after_batch), Spy(12)
    model = compiled(network(), kind(max_learning_rate=0.004), jit_compile=BACKEND != "torch")
    fit(model, epochs=99, callbacks=[callback, spy, patient()])
    assert holds(model.get_weights()[0])
    # The other tensors are still averaged.
    assert_close(model.get_weights()[1:], mean_of(spy.steps, 396)[1:], 1e-5)


@pytest.mark.parametrize("way", ["load_model", "load_weights"])
def test_a_run_resumes_exactly_from_orbax(optimizer_class, way, tmp_path):
    pytest.importorskip("orbax.checkpoint")
    if keras.__version__ < "3.14":
        pytest.skip("needs a later Keras")

    def new():
        keras.backend.clear_session()  # Orbax finds variables by their paths.
        return compiled(network(), optimizer_class())

    whole, first = new(), new()
    fit(whole, epochs=30, callbacks=[patient(), Spy(16)])
    saver = callbacks.OrbaxCheckpoint(str(tmp_path), save_on_background=False)
    fit(first, epochs=30, callbacks=[patient(), saver, Spy(8)])
    if way == "load_model":
        resumed = keras.saving.load_model(str(tmp_path))
    else:
        resumed = new()
        resumed.optimizer.build(resumed.trainable_variables)
        resumed.load_weights(str(tmp_path))
    fit(resumed, initial_epoch=2, epochs=30, callbacks=[patient(), Spy(8)])
    assert_identical(resumed.get_weights(), whole.get_weights())


def scaled(optimizer):
    return keras.optimizers.LossScaleOptimizer(optimizer, 8.0, dynamic_growth_steps=3)


def split(optimizer):
    if not hasattr(keras.optimizers, "MultiOptimizer"):
        pytest.skip("needs a later Keras")
    groups = keras.optimizers.OptimizerMap(optimizer, {".*bias": keras.optimizers.Adam()})
    return keras.optimizers.MultiOptimizer(groups)


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize("wrapped", [scaled, split])
def test_a_wrapper_around_an_average_loads_whole(wrapped, tmp_path):
    model = compiled(network(dtype="mixed_float16"), wrapped(AdaAdam()))
    fit(model, epochs=9, callbacks=[patient(), Spy(8)])
    assert keeps_average(model)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert_identical(values(loaded.optimizer.variables), values(model.optimizer.variables))
