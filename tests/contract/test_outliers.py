"""Every finite batch is learned from, and a huge one spoils no more than under Adam."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from tests.contract.tools import compiled, fit, mean_squared_error, network, regression, values
from tests.support import to_numpy

X, Y = regression(256)


def stack(inputs, *rest, seed=0):
    keras.utils.set_random_seed(seed)
    return keras.Sequential([keras.Input((inputs,)), *(make() for make in rest)])


def relus():
    return layers.Dense(16, "relu")


@pytest.mark.long_run
@pytest.mark.parametrize("amounts", [(3e3, 1e4), (1e6, 1e7)])
def test_a_rare_class_with_large_amounts_behind_batch_norm_is_found(optimizer_class, amounts):
    generator = np.random.default_rng(0)
    y = generator.random(20_000) < 0.002
    x = generator.normal(size=(len(y), 4)).astype("float32")
    x[:, 0] = np.where(y, generator.uniform(*amounts, len(y)), generator.uniform(5, 100, len(y)))
    model = stack(4, layers.BatchNormalization, relus, lambda: layers.Dense(1))
    compiled(model, optimizer_class(), keras.losses.BinaryCrossentropy(from_logits=True))
    fit(model, x, y.astype("float32"), batch_size=32, epochs=4)
    assert model.optimizer.estimates.skipped_steps == 0
    # BatchNorm has seen them. Whether plain gradient steps then find them depends on the seed.
    assert to_numpy(model.layers[0].moving_variance)[0] > 1e4
    assert optimizer_class is AdaSGD or np.mean(to_numpy(model(x[y])) > 0) == 1


@pytest.mark.long_run
@pytest.mark.parametrize(
    ("kind", "claim"), [(AdaSGD, 3e3), (AdaAdam, 3e3), (AdaSOAP, 3e3), (AdaAdam, 3e6)]
)
def test_rare_large_targets_among_zeros_are_learned_as_under_adam(kind, claim):
    """One row in ten is risky, and one in a hundred of those has a claim."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(40_000, 4)).astype("float32")
    x[:, 0] = risky = generator.random(len(x)) < 0.1
    y = (claim * risky * (generator.random(len(x)) < 0.01)).astype("float32")

    def miss(optimizer, seed):
        model = compiled(stack(4, relus, lambda: layers.Dense(1), seed=seed), optimizer)
        fit(model, x, y, batch_size=32, epochs=3)
        return abs(to_numpy(model(x[risky])).mean() - y[risky].mean())

    for seed in range(3):
        assert miss(kind(), seed) < miss(keras.optimizers.Adam(), seed)


@pytest.mark.long_run
@pytest.mark.parametrize(("every", "factor"), [(20, 20), (50, 1000)])
def test_batches_of_large_inputs_behind_batch_norm_are_learned(optimizer_class, every, factor):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1000 * 32, 4)).astype("float32")
    y, large = x.argmax(1), np.arange(len(x)) // 32 % every == every - 1
    x[large] *= factor

    def accuracy(optimizer):
        model = stack(
            4,
            lambda: layers.Dense(16),
            layers.BatchNormalization,
            layers.ReLU,
            lambda: layers.Dense(4),
        )
        compiled(model, optimizer, keras.losses.SparseCategoricalCrossentropy(from_logits=True))
        fit(model, x, y, batch_size=32)
        return model, np.mean(to_numpy(model(x[large])).argmax(1) == y[large])

    (model, ours), (peer, adams) = map(accuracy, (optimizer_class(), keras.optimizers.Adam()))
    assert model.optimizer.estimates.skipped_steps == 0
    assert ours > adams - 0.05
    variances = [to_numpy(m.layers[1].moving_variance).mean() for m in (model, peer)]
    assert variances[0] > variances[1] / 3  # The statistics have seen those batches too.


def test_rows_without_weight_still_teach_an_added_loss(optimizer_class):
    class Reconstructing(layers.Dense):
        def call(self, x):
            self.add_loss(ops.mean((super().call(x) - x) ** 2))
            return x

    model = stack(4, lambda: Reconstructing(4), lambda: layers.Dense(1))
    history = fit(compiled(model, optimizer_class()), X, Y, sample_weight=np.zeros(256), epochs=8)
    assert model.optimizer.estimates.skipped_steps == 0
    assert history["loss"][-1] < history["loss"][0] / 10


def test_a_gradient_of_zeros_is_no_bad_batch(optimizer_class):
    w, optimizer = keras.Variable([1.0, 2.0]), optimizer_class()
    optimizer.minimize(lambda: 0 * ops.sum(w), [w])
    optimizer.minimize(lambda: ops.sum(ops.square(w)), [w])
    assert (optimizer.estimates.steps, optimizer.estimates.skipped_steps) == (2, 0)
    assert np.sum(to_numpy(w) ** 2) < 5


@pytest.mark.parametrize("size", [1e3, 1e12])
def test_an_outlier_takes_a_step_in_its_own_direction(optimizer_class, size):
    w, optimizer = keras.Variable([1.0, 2.0]), optimizer_class()
    for k in range(20):
        optimizer.minimize(lambda k=k: ops.sum((w - 1.5 - (-1) ** k) ** 2), [w])
    before = to_numpy(w)
    optimizer.minimize(lambda: ops.sum((w - size) ** 2), [w])
    assert 0 < min(to_numpy(w) - before) < 3


def errors_after(optimizer, changes, seed):
    """Each is what 800 steps end at, if it has changed the targets from step 300 on."""
    x, y = regression(800 * 16)
    model = compiled(network(seed=seed), optimizer)
    model.optimizer.build(model.trainable_variables)
    weights, state = model.get_weights(), values(model.optimizer.variables)
    for change in changes:
        targets = y.copy()
        change(targets[300 * 16 :])
        model.set_weights(weights)
        model.optimizer.set_weights(state)
        fit(model, x, targets)
        yield mean_squared_error(model, x[-256:], targets[-256:])


@pytest.mark.long_run
def test_a_burst_of_corrupt_targets_ends_no_worse_than_under_adam(optimizer_class):
    def burst(steps, value):
        return lambda targets: targets[: steps * 16].fill(value)

    bursts = [burst(0, 0), burst(1, 1e9), burst(5, -99), burst(5, -9999), burst(40, -9999)]
    ours, adams = (
        np.array([list(errors_after(kind(), bursts, seed)) for seed in range(3)])
        for kind in (optimizer_class, keras.optimizers.Adam)
    )
    assert (ours < adams).all()
    assert ours[:, 1:-1].mean(0).max() < 1.2 * ours[:, 0].mean()  # A short one costs little.


@pytest.mark.long_run
def test_an_outlier_in_the_very_first_batch_does_not_leave_tiny_steps(optimizer_class):
    def final_error(first_weight):
        weights = np.ones(256, "float32")
        weights[0] = first_weight
        model = compiled(network(), optimizer_class(total_steps=240))
        fit(model, X, Y, sample_weight=weights)
        fit(model, X, Y, sample_weight=np.ones(256, "float32"), epochs=14)
        return mean_squared_error(model, X, Y)

    assert final_error(1e9) < 2 * final_error(1)


@pytest.mark.long_run
@pytest.mark.parametrize(
    ("scales", "in_one_fit"), [((1e-6, 1), True), ((1e-6, 1), False), ((1e6, 1), False)]
)
def test_a_lasting_change_of_scale_is_followed(optimizer_class, scales, in_one_fit):
    x, y = regression(400 * 16)
    weights = np.where(np.arange(len(y)) < 150 * 16, *scales).astype("float32")
    y[150 * 16 :] *= -1
    model = compiled(network(), optimizer_class())
    for rows in [slice(None)] if in_one_fit else [slice(150 * 16), slice(150 * 16, None)]:
        fit(model, x[rows], y[rows], sample_weight=weights[rows])
    assert model.optimizer.estimates.skipped_steps == 0
    assert mean_squared_error(model, x[-256:], y[-256:]) < 0.2
