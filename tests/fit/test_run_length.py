"""`fit` supplies the run's length, and a later `fit` learns again."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam
from keras_adasgd.fit.run_length import optimizers_of
from tests.contract.tools import compiled, fit, mean_squared_error, network, regression
from tests.support import tensorflow_only


def batches():
    x, y = regression()
    while True:
        for start in range(0, 64, 16):
            yield x[start : start + 16], y[start : start + 16]


def phases(model, *data, as_list=False, **options):
    """One letter for each step, g or l."""
    seen = []
    spy = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: seen.append(
            spy.model.optimizer.estimates.local_phase
        )
    )
    callbacks = [spy]
    if as_list:
        callbacks = keras.callbacks.CallbackList(callbacks, add_history=True, model=model)
    fit(model, *data, callbacks=callbacks, **options)
    assert not as_list or len(callbacks.callbacks) == 2
    return "".join("l" if local else "g" for local in seen)


def test_the_local_phase_starts_at_its_share_of_each_run(optimizer_class):
    model = compiled(network(), optimizer_class(local_phase_start=0.6))
    assert phases(model, epochs=5, initial_epoch=2) == "g" * 7 + "l" * 5
    assert phases(model, epochs=5) == "g" * 12 + "l" * 8
    assert phases(model, batches(), epochs=2, steps_per_epoch=5) == "g" * 6 + "l" * 4
    assert phases(model, epochs=5, as_list=True) == "g" * 12 + "l" * 8
    model.train_on_batch(*regression(16))
    assert not model.optimizer.estimates.local_phase


@tensorflow_only
@pytest.mark.filterwarnings("ignore:Your input ran out")
def test_an_unknown_length_is_learned_from_the_first_epoch(optimizer_class):
    import tensorflow as tf

    data = tf.data.Dataset.from_tensor_slices(regression()).batch(16).filter(lambda x, y: True)
    model = compiled(network(), optimizer_class(local_phase_start=0.6))
    assert phases(model, data, epochs=5, shuffle=False) == "g" * 12 + "l" * 8


def test_total_steps_overrules_fit_and_spans_several_calls(optimizer_class):
    model = compiled(network(), optimizer_class(total_steps=8, local_phase_start=0.75))
    assert [phases(model) for _ in range(3)] == ["gggg", "ggll", "gggg"]


@pytest.mark.parametrize(("start", "expected"), [(0, "llll"), (1, "gggg")])
def test_the_local_phase_can_be_always_or_never(optimizer_class, start, expected):
    assert phases(compiled(network(), optimizer_class(local_phase_start=start))) == expected


@pytest.mark.long_run
def test_a_later_fit_learns_as_well_as_the_first(optimizer_class):
    x, y = regression(256)
    model = compiled(network(), optimizer_class())
    start = model.get_weights()
    fit(model, x, y, epochs=25)
    first = mean_squared_error(model, x, y)
    assert first < 0.05

    model.set_weights(start)
    fit(model, x, y, epochs=25)
    assert mean_squared_error(model, x, y) < 1.5 * first

    fit(model, x, -y, epochs=25)
    assert mean_squared_error(model, x, -y) < 2 * first


@pytest.mark.long_run
def test_many_short_fits_learn_nearly_as_well_as_one_long_one(optimizer_class):
    """The initial weights move the ratio by a factor of two, so this takes three seeds."""
    x, y = regression(256)
    long = short = 0
    for seed in range(3):
        model = compiled(network(seed=seed), optimizer_class())
        start = model.get_weights()
        fit(model, x, y, epochs=25)
        long += mean_squared_error(model, x, y)

        model.set_weights(start)
        for _ in range(25):
            fit(model, x, y)
        short += mean_squared_error(model, x, y)
        assert np.isfinite(model.optimizer.estimates.learning_rate)

    # The other two warm up and decay in each of these 16-step runs.
    assert short < (2 if optimizer_class.__name__ == "AdaSGD" else 2.5) * long


def test_each_optimizer_that_a_model_holds_is_logged_under_its_name():
    model = compiled(network(), keras.optimizers.SGD())
    model.critic_optimizer, model._others = AdaAdam(), [AdaAdam(), AdaAdam()]
    for optimizer, size in zip(
        [model.critic_optimizer, *model._others], (1.0, 2.0, 3.0), strict=True
    ):
        optimizer.apply([1.0], [keras.Variable(size)])
    assert list(optimizers_of(model).values()) == ["critic_optimizer", "others_0", "others_1"]
    history = fit(model)
    assert history["critic_optimizer_learning_rate"] == [
        model.critic_optimizer.estimates.learning_rate
    ]
    assert history["others_1_learning_rate"] == [model._others[1].estimates.learning_rate]
