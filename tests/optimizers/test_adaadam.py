"""AdaAdam as a whole: its state, hard problems, and runs of unknown length."""

import keras
import numpy as np
import pytest
from keras import ops

from keras_adasgd import AdaAdam, AdaSOAP
from tests.contract.tools import compiled, fit, mean_squared_error, network, regression
from tests.support import compiled_step, to_numpy


def test_the_state_is_hardly_larger_than_adams():
    optimizer, weight = AdaAdam(), keras.Variable(np.zeros((100, 100), "float32"))
    optimizer.build([weight])
    assert sum(np.prod(v.shape) for v in optimizer.variables) < 2.1 * 100 * 100


@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_what_only_trials_have_is_gone_but_old_configs_load(kind):
    with pytest.raises(ValueError, match="shrink_factor"):
        kind(shrink_factor=0.3)
    old = kind.from_config(kind().get_config() | {"shrink_factor": 0.3, "learning_rate": 1e-5})
    assert old.get_config()["learning_rate"] is None  # It was a guess, and is no limit now.
    assert not {"curvature", "variance", "rejected_steps"} & set(old.estimates._fields)


@pytest.mark.filterwarnings("ignore::keras_adasgd.TrainingWarning")
@pytest.mark.parametrize("kind", [AdaAdam, AdaSOAP])
def test_a_saturated_output_moves_no_weight_further_than_the_bound_allows(kind):
    w = keras.Variable([[15.0], [15.0]])

    def loss(sign):
        return -ops.log(ops.clip(ops.sigmoid(sign * (ops.sum(w) - 15 * (sign + 1))), 1e-7, 1))

    step = compiled_step(kind(max_learning_rate=1e-4), [w], loss)
    for sign in [1] * 110 + [-1] * 40:
        step(np.float32(sign))
    assert 0 < abs(to_numpy(w) - 15).max() < 150 * 2e-4


def test_the_highest_rate_is_each_weights_longest_step_of_the_last_run():
    """Under a constant gradient, Adam's direction is 1, so a step is as long as its rate."""
    weights = [keras.Variable(value, name="w") for value in (90.0, 0.5)]
    optimizer = AdaAdam(total_steps=60)
    assert optimizer.highest_learning_rates == {}
    step = compiled_step(optimizer, weights, lambda _: weights[0] / 90 + weights[1] / 0.5)
    path = [[90.0, 0.5]]
    for _ in range(60):
        step(np.float32(0))
        path.append(list(map(to_numpy, weights)))
    longest = dict(zip(["w", "w #2"], -np.diff(path, axis=0).min(0), strict=True))
    assert optimizer.highest_learning_rates == pytest.approx(longest, rel=1e-3)

    model = compiled(network(), AdaAdam())
    fit(model, epochs=20)
    earlier = model.optimizer.highest_learning_rates
    assert list(earlier) == [weight.path for weight in model.trainable_weights]
    model.optimizer.learning_rate = 1e-6
    fit(model)
    assert 0 < max(model.optimizer.highest_learning_rates.values()) < min(earlier.values()) / 10


class Bench:
    """A small ReLU network whose step is compiled once for many attempts.

    The loss is a mix of the squared error, the absolute error and the logistic loss.
    """

    SQUARED, ABSOLUTE, LOGISTIC = np.eye(3, dtype="float32")

    def __init__(self):
        shapes = [(4, 16), (16,), (16, 1), (1,)]
        self.weights = [keras.Variable(np.zeros(shape, "float32")) for shape in shapes]
        self.optimizer = AdaAdam()
        self.step = compiled_step(self.optimizer, self.weights, self.loss)
        self.blank = [to_numpy(variable) for variable in self.optimizer.variables]

    def hidden(self, x):
        return ops.relu(ops.matmul(x, self.weights[0]) + self.weights[1])

    def loss(self, x, y, mix):
        output = ops.matmul(self.hidden(x), self.weights[2]) + self.weights[3]
        losses = (output - y) ** 2, ops.abs(output - y), ops.softplus(-y * output)
        return sum(mix[i] * ops.mean(loss) for i, loss in enumerate(losses))

    def train(self, x, y, mix, steps, batch_size=16, spread=0.4, known=True, seed=0):
        """The loss on all the data, and the share of the units that are still alive."""
        generator = np.random.default_rng(seed)
        for weight in self.weights:
            weight.assign(generator.normal(size=weight.shape) * spread * (len(weight.shape) == 2))
        self.optimizer.set_weights(self.blank)
        self.optimizer.shared.run.change_on_host(length=steps * known, in_epoch=True)
        x, y = x.astype("float32"), y.astype("float32")
        for rows in generator.integers(len(x), size=(steps, batch_size)):
            self.step(x[rows], y[rows], mix)
        x, y, mix = map(ops.convert_to_tensor, (x, y, mix))
        alive = (to_numpy(self.hidden(x)) > 0).any(axis=0).mean()
        return float(to_numpy(self.loss(x, y, mix))), alive


@pytest.fixture(scope="module")
def bench():
    return Bench()


X = np.random.default_rng(0).normal(size=(512, 4))
CURVED = abs(X[:, :1]) + X[:, 1:2]


@pytest.mark.filterwarnings("ignore::keras_adasgd.TrainingWarning")
class TestHardProblems:
    @pytest.mark.parametrize("steps", [100, 400])
    def test_unscaled_columns_and_targets_do_not_kill_the_units(self, bench, steps):
        x, y = (X + 3) * [10, 30, 1, 3], 1000 * CURVED + 5000
        loss, alive = bench.train(x, y, bench.SQUARED, steps)
        assert loss < 0.7 * y.var()
        assert alive >= 0.25  # Half are off from the start.

    def test_a_loss_without_curvature_still_travels_far(self, bench):
        """A change of 5% in the targets can halve one run's loss, so this takes five starts."""
        runs = [bench.train(X, 1e4 * CURVED, bench.ABSOLUTE, 400, seed=seed) for seed in range(5)]
        assert np.median([loss for loss, _ in runs]) < 500

    def test_weights_that_start_tiny_grow(self, bench):
        assert bench.train(X, CURVED, bench.SQUARED, 400, spread=1e-4)[0] < 0.05

    def test_separable_classes_do_not_run_away_as_curvature_vanishes(self, bench):
        loss, alive = bench.train(X, np.sign(X[:, :1]), bench.LOGISTIC, 1000, known=False)
        assert loss < 0.05
        assert alive >= 0.5
        assert max(abs(to_numpy(weight)).max() for weight in bench.weights) < 100

    @pytest.mark.parametrize(
        ("rows", "share"),
        [(np.arange(5), 0.75), (np.argsort(X[:, 0])[-5:], 0.1)],
        ids=["arbitrary rows", "separable rows"],
    )
    def test_a_rare_class_that_most_batches_lack_is_learned(self, bench, rows, share):
        y, rate = np.full((512, 1), -1), 5 / 512
        y[rows] = 1
        constant_loss = -rate * np.log(rate) - (1 - rate) * np.log(1 - rate)
        assert bench.train(X, y, bench.LOGISTIC, 1000)[0] < share * constant_loss

    def test_pure_noise_does_not_inflate_the_weights(self, bench):
        """The largest starts at 0.9. Ten times the step size takes it to 3."""
        y = np.random.default_rng(1).normal(size=(512, 1))
        assert bench.train(X, y, bench.SQUARED, 400)[0] < y.var()
        assert max(abs(to_numpy(weight)).max() for weight in bench.weights) < 1.8


def test_a_run_of_unknown_length_trains_well(bench):
    assert bench.train(X, CURVED, bench.SQUARED, 400, known=False)[0] < 0.02


def test_a_thousand_epochs_with_early_stopping_end_below_adam():
    def error(optimizer):
        model = compiled(network(), optimizer)
        stop = keras.callbacks.EarlyStopping(
            "loss", min_delta=0.005, patience=3, restore_best_weights=True
        )
        fit(model, *regression(1024), epochs=1000, callbacks=[stop])
        return mean_squared_error(model, *regression(4096, seed=1))

    assert error(AdaAdam()) < error(keras.optimizers.Adam())
