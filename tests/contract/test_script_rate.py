"""`learning_rate` belongs to the script, as under Adam. It scales our steps, and limits them."""

import keras
import numpy as np
import pytest
from keras import callbacks, layers, ops
from keras.optimizers import schedules

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from keras_adasgd.core.rate import MOST_OVER_RATE
from tests.contract.tools import (
    assert_close,
    assert_identical,
    compiled,
    fit,
    mean_squared_error,
    network,
    rates_of,
    regression,
    values,
)
from tests.support import BACKEND, compiled_step, to_numpy, variable

X, Y = regression(256)
both = pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])


def remembering(seen):
    def schedule(epoch, rate):
        seen.append((epoch, rate))
        return seen[0][1] / (1 + epoch)

    return schedule


def reading(seen):
    rates = iter([1e-3, 5e-4, 2e-4, 1e-4])
    return lambda epoch, rate: seen.append((epoch, rate)) or next(rates)


def floored(seen):
    return lambda epoch, rate: seen.append((epoch, rate)) or max(8e-4, 0.9 * rate)


@pytest.mark.host_logic
@pytest.mark.parametrize("make", [remembering, reading, floored])
def test_a_scheduler_gets_the_calls_and_values_that_it_gets_under_adam(optimizer_class, make):
    runs = []
    for optimizer in (keras.optimizers.Adam(), optimizer_class(0.001)):
        seen = []
        scheduler = callbacks.LearningRateScheduler(make(seen))
        history = fit(compiled(network(), optimizer), epochs=4, callbacks=[scheduler])
        runs.append((seen, history["learning_rate"]))
    assert runs[0] == runs[1]
    rates = history["learning_rate"]
    assert optimizer.estimates.multiplier == pytest.approx(rates[-1] / max(rates))


@pytest.mark.host_logic
def test_no_step_writes_the_rate(optimizer_class):
    model = compiled(network(), optimizer_class())
    before = values([model.optimizer.learning_rate])
    fit(model, epochs=2)
    assert_identical(values([model.optimizer.learning_rate]), before)
    assert before[0] == np.float32(0.1 if optimizer_class is AdaSGD else 0.001)


@pytest.mark.host_logic
def test_reduce_on_plateau_scales_the_steps_and_lasts(optimizer_class):
    model = compiled(network(), optimizer_class())
    fit(model, epochs=4, callbacks=[callbacks.ReduceLROnPlateau("loss", 0.5, 1, min_delta=1e9)])
    fit(model)
    assert model.optimizer.estimates.multiplier == pytest.approx(0.125)


def test_half_the_rate_gives_half_the_step(optimizer_class):
    def last_step(factor):
        w, optimizer = variable([3.0, -2.0]), optimizer_class(1.0)
        for k in range(4):
            optimizer.learning_rate, before = factor if k == 3 else 1.0, to_numpy(w)
            optimizer.minimize(lambda k=k: ops.sum((w - k) ** 2), [w])
        return to_numpy(w) - before

    assert last_step(0.5) == pytest.approx(last_step(1.0) / 2, rel=1e-3)
    assert not last_step(0.0).any()


def written(optimizer, rate):
    optimizer.learning_rate = rate
    return optimizer


GIVEN = {
    "a number": lambda kind: kind(1e-5),
    "written at once": lambda kind: written(kind(), 1e-5),
    "a function": lambda kind: kind(lambda: 1e-5),
    "a schedule": lambda kind: kind(schedules.PiecewiseConstantDecay([9], [1e-5, 1e-5])),
    "a schedule written later": lambda kind: written(kind(), schedules.CosineDecay(1e-5, 10**6)),
    "from its config": lambda kind: kind.from_config(kind(1e-5).get_config()),
}


@pytest.mark.long_run
@pytest.mark.parametrize("given", GIVEN)
def test_no_tensor_steps_further_than_a_given_rate_allows(given):
    weights, optimizer = [variable([[0.1, 0.2]]), variable(500.0)], GIVEN[given](AdaAdam)
    step = compiled_step(optimizer, weights, lambda: sum(map(ops.sum, weights)))
    for _ in range(99):
        step()
    weights[1].assign(0.0)  # So that rounding does not hide its step.
    before = values(weights)
    step()
    # The limit settles with the steps, unless a schedule says how they fall.
    settled = 1 if optimizer.shared.schedule else (1 + 99 / 200) ** -0.5
    for new, old in zip(values(weights), before, strict=True):
        assert old - new == pytest.approx(MOST_OVER_RATE * 1e-5 * settled, rel=1e-2)


@pytest.mark.long_run
def test_the_default_is_free_until_it_is_changed_and_a_limit_keeps_warm_up_and_decay():
    limit = MOST_OVER_RATE * 1e-3
    assert max(rates_of(compiled(network(), AdaAdam()), epochs=25)) > 2 * limit
    limited = rates_of(compiled(network(), AdaAdam(1e-4)), epochs=25)
    shape = np.minimum(np.minimum(np.arange(1, 101) / 10, np.arange(100, 0, -1) / 40), 1)
    assert limited == pytest.approx(limit / 10 * shape, rel=1e-4)
    dip = callbacks.LearningRateScheduler(lambda epoch: 9e-4 if epoch == 0 else 1e-3)
    rates = rates_of(compiled(network(), AdaAdam()), epochs=25, callbacks=[dip])
    assert max(rates) == pytest.approx(limit)


@pytest.mark.long_run
def test_a_schedule_keeps_its_shape_replaces_the_decay_and_is_saved(optimizer_class, tmp_path):
    schedule = schedules.PiecewiseConstantDecay([0, 39, 49], [0.0, 0.1, 1e-4, 0.1])
    compiled(network(), optimizer_class(schedule)).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    assert model.optimizer.get_config()["learning_rate"] == schedules.serialize(schedule)
    rates = np.array(rates_of(model, epochs=15))
    assert max(rates[40:50]) < min(rates[30:40]) / 100
    assert rates[-1] > max(rates) / 10
    assert not model.optimizer.estimates.local_phase


class Table(schedules.LearningRateSchedule):
    """It has one entry for each step of its run, and expects the step's own dtype."""

    def __call__(self, step):
        if BACKEND != "tensorflow":
            return ops.take(ops.linspace(1e-2, 1e-3, 16), step)
        import tensorflow as tf

        rate = tf.gather(tf.linspace(1e-2, 1e-3, 16), step)
        return tf.where(tf.less(step, tf.constant(2, tf.int64)), 1e-2, rate)


def test_a_schedule_is_asked_only_what_keras_would_ask(optimizer_class):
    model = compiled(network(), optimizer_class(Table()))
    losses = fit(model, epochs=4)["loss"]
    assert losses[-1] < losses[0]
    assert model.optimizer.estimates.multiplier == pytest.approx(0.1)


@pytest.mark.long_run
@pytest.mark.parametrize("rates", [[1e-5, 1e-4, 1e-3], [1e-8, 1e-5, 1e-2]])
def test_a_scheduler_that_multiplies_the_rate_ends_below_adam(optimizer_class, rates):
    def error(kind):
        grow = callbacks.LearningRateScheduler(
            lambda e, r: r * rates[1] / rates[0] if e in (1, 2) else r
        )
        model = compiled(network(), kind(rates[0]))
        fit(model, X, Y, epochs=15, callbacks=[grow])
        return mean_squared_error(model, X, Y)

    assert error(optimizer_class) < error(keras.optimizers.Adam)


@pytest.mark.skipif(not hasattr(keras.optimizers, "MultiOptimizer"), reason="needs a later Keras")
@both
def test_each_part_of_a_multi_optimizer_keeps_to_its_limit(kind):
    def moved(kind):
        model = network(name="backbone")
        groups = keras.optimizers.OptimizerMap(kind(1e-3), {".*backbone.*": kind(1e-5)})
        before = model.get_weights()
        fit(compiled(model, keras.optimizers.MultiOptimizer(groups)), X, Y, epochs=4)
        return np.array(
            [np.linalg.norm(a - b) for a, b in zip(model.get_weights(), before, strict=True)]
        )

    ratios = moved(kind) / moved(keras.optimizers.Adam)
    assert 1 < ratios.min() <= ratios.max() < MOST_OVER_RATE


@pytest.mark.long_run
@pytest.mark.parametrize(
    "rate", [None, 3e-3, schedules.CosineDecay(1e-3, 160)], ids=["none", "number", "schedule"]
)
@both
def test_rows_that_training_never_sees_decay_as_under_adamw(kind, rate):
    def unseen(optimizer):
        keras.utils.set_random_seed(0)
        stack = [
            keras.Input((1,), dtype="int32"),
            layers.Embedding(8, 4),
            layers.Flatten(),
            layers.Dense(1),
        ]
        model = compiled(keras.Sequential(stack), optimizer)
        before = model.get_weights()[0][4:]
        fit(model, np.arange(256)[:, None] % 4, Y, epochs=10)
        return model.get_weights()[0][4:] / before

    expected = unseen(keras.optimizers.AdamW(rate or 1e-3, weight_decay=1.0))
    assert expected.max() < 0.95
    assert_close([unseen(kind(rate, weight_decay=1.0))], [expected])


def test_a_rate_that_is_written_before_the_first_step_is_adasgds_guess():
    def first_step(optimizer):
        w = variable([1.0])
        optimizer.minimize(lambda: ops.sum(1.5 * w * w), [w])
        return to_numpy(w)

    assert first_step(written(AdaSGD(), 1.0)) == first_step(AdaSGD(1.0)) != first_step(AdaSGD())
