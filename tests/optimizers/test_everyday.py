"""Small versions of the jobs on which a rule for the step size easily ruins the model."""

import dataclasses
import functools

import keras
import numpy as np
import pytest
from keras import layers

from benchmarks.data import Split
from benchmarks.job import Contender, Trial
from benchmarks.jobs import models
from benchmarks.jobs.everyday import awkward, loops, overfitting, tables
from benchmarks.jobs.everyday.tables import halves, relus, stack
from benchmarks.jobs.everyday.wgan import Wgan
from benchmarks.jobs.fit import Fit, balanced
from keras_adasgd import AdaAdam, AdaSOAP
from tests.support import BACKEND

pytestmark = pytest.mark.long_run


def rare_class(hidden, share, batch_size):
    generator = np.random.default_rng(0)
    y = generator.random(40_000) < share
    x = generator.normal(size=(len(y), 20)) + 1.2 * y[:, None] * (np.arange(20) < 5)
    train, validation = halves(x, y, 20_000)
    model = stack(20, *hidden, layers.Dense(1, "sigmoid"))
    options = {"steps_per_epoch": 150, "class_weight": balanced(train.y)}
    return Fit(model, "binary_crossentropy", train, validation, 8, batch_size, **options)


def raw_pixels(*hidden):
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    train, validation = (Split(x, y[:, 0].astype("int32")) for x, y in halves(16 * x, y, 500))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    return Fit(stack(64, *hidden, layers.Dense(10)), loss, train, validation, 8)


def sharp_but_far():
    """Like a pretrained network: BatchNorm makes every batch sharp along its own gradient."""
    return raw_pixels(
        *(part for _ in range(4) for part in (*relus(64), layers.BatchNormalization(momentum=0.8)))
    )


class LayerScale(layers.Layer):
    def build(self, shape):
        self.scale = self.add_weight(shape[-1:], keras.initializers.Constant(1e-6))

    def call(self, x):
        return self.scale * x


def behind_a_layer_scale():
    """As in ConvNeXt. Nothing but the scaled branch can learn this target."""
    x = np.random.default_rng(0).normal(size=(4000, 4))
    stream = layers.Dense(16)(inputs := keras.Input((4,)))
    stream += LayerScale()(layers.Dense(16)(layers.Dense(32, "gelu")(stream)))
    model = keras.Model(inputs, layers.Dense(1)(stream))
    return Fit(model, "mse", *halves(x, x[:, 0] * x[:, 1], 1000), 3)


class Linear(layers.Layer):
    """A dense layer in PyTorch's layout, with the outputs first and none of Keras's names."""

    def __init__(self, units):
        super().__init__()
        self.units = units

    def build(self, shape):
        self.w = self.add_weight((self.units, shape[-1]), keras.initializers.RandomNormal(0, 0.02))
        self.b = self.add_weight((self.units,), keras.initializers.Constant(1e-4))

    def call(self, x):
        return x @ keras.ops.transpose(self.w) + self.b


def in_pytorchs_layout():
    x = np.random.default_rng(0).normal(size=(4000, 4))
    model = stack(4, Linear(64), layers.ReLU(), Linear(32), layers.ReLU(), Linear(1))
    return Fit(model, "mse", *halves(x, 3 + x[:, 0] * x[:, 1], 1000), 3)


JOBS = {
    "PyTorch's layout": in_pytorchs_layout,
    "an unnamed layer scale": behind_a_layer_scale,
    "rare class, tiny batches": lambda: rare_class(relus(*[16] * 8), 0.005, 4),
    "BatchNorm behind unscaled inputs": lambda: dataclasses.replace(
        tables.batchnorm_unscaled(), epochs=6
    ),
    "sorted rows": lambda: awkward.sorted_rows("digits", 6, 64, 32),
    "two scalars": lambda: awkward.exponential((90, 0.02), (100, 0.01)),
    "centres far from 0": lambda: awkward.radial_basis((300, 300), 2),
    "an image that starts as faint noise": lambda: awkward.canvas(0.002, 1, 100),
}


def trial_of(optimizer, compiled):
    contender = Contender("", "", lambda request: optimizer(**request.arguments))
    return Trial(contender, compiled=compiled)


def losses(write, optimizer, seeds):
    """The seeds share one compiled step."""
    compiled = {}
    for seed in seeds:
        keras.utils.set_random_seed(seed)
        yield write().run(trial_of(optimizer, compiled)).score


def loss(write, optimizer):
    return next(losses(write, optimizer, [0]))


@pytest.mark.parametrize("job", JOBS)
def test_it_ends_about_as_well_as_adam_or_better(job):
    """The margin is for the chance in one seed. The benchmark takes three."""
    assert loss(JOBS[job], AdaAdam) < 1.25 * loss(JOBS[job], keras.optimizers.Adam)


@pytest.mark.parametrize(
    ("job", "optimizer", "bound"),
    [
        (overfitting.small_table, AdaAdam, 1.05),
        (overfitting.small_table, AdaSOAP, 1.05),
        (overfitting.rare_labels, AdaAdam, 1.05),
        (overfitting.stopped_with_batch_norm, AdaAdam, 1.25),
        (overfitting.batch_loop, AdaAdam, 1.1),
        (lambda: dataclasses.replace(overfitting.whole_batch(), epochs=1000), AdaAdam, 0.5),
    ],
)
def test_it_overfits_no_more_than_adam_and_still_fits_data_without_noise(job, optimizer, bound):
    assert loss(job, optimizer) < bound * loss(job, keras.optimizers.Adam)


@pytest.mark.parametrize("optimizer", [AdaAdam, AdaSOAP])
def test_the_pull_does_not_stall_a_fit_of_large_targets_in_few_batches(optimizer):
    """Adam ends near 30. With a pull that never gives way, ours end above 100."""

    def job():
        script = loops.physics_informed()
        return dataclasses.replace(script, train=script.train.first(128), epochs=400)

    assert loss(job, optimizer) < 1


def test_its_best_epoch_on_a_rare_class_is_about_as_good_as_adams():
    """Its last epoch overfits, since `steps_per_epoch` hides that the data repeats."""

    def best(optimizer):
        keras.utils.set_random_seed(0)
        script = rare_class(relus(32, 32), 0.002, 32)
        script.validation = script.test
        script.fit(trial_of(optimizer, {}))
        return min(script.model.history.history["val_loss"])

    assert best(AdaAdam) < 1.25 * best(keras.optimizers.Adam)


def test_it_ends_about_as_well_as_adam_behind_raw_pixels():
    def job():
        return raw_pixels(*relus(128, 64))

    ours, adams = (
        sum(losses(job, optimizer, range(3))) for optimizer in (AdaAdam, keras.optimizers.Adam)
    )
    assert ours < 1.25 * adams


@pytest.mark.parametrize(
    ("optimizer", "depth"),
    [(AdaAdam, 3), (AdaSOAP, 3), (AdaAdam, 5), (AdaSOAP, 5), (functools.partial(AdaAdam, 1e-4), 5)],
)
def test_a_sine_network_does_not_turn_into_noise(optimizer, depth):
    """With steps for kernels of the usual size, it ends at the picture's variance."""

    def job():
        picture = np.random.default_rng(0).random((16, 16)).repeat(4, 0).repeat(4, 1).ravel()
        places = np.random.default_rng(0).permutation(64**2)
        x = np.stack(np.divmod(places, 64), axis=1) / 32 - 1
        return Fit(models.sine_network(depth=depth), "mse", *halves(x, picture[places], 500), 10)

    assert loss(job, optimizer) < 0.03


def test_adasoap_remembers_a_rare_class_between_its_batches():
    """It takes the whole job: on the short one, Adam too does no better than a constant.

    Rounding decides on which seeds it fails all the same, so this takes the median.
    """
    ours, adams = (
        np.median([*losses(tables.rare_class_tiny_batches, optimizer, range(3))])
        for optimizer in (AdaSOAP, keras.optimizers.Adam)
    )
    assert ours < adams


@pytest.mark.skipif(BACKEND != "jax", reason="TensorFlow's loss recovers from saturation")
def test_the_batches_between_those_of_a_rare_class_do_not_drive_the_gain_up():
    """If they do, six seeds in ten end above 1. Otherwise one in ten does, by rounding."""
    assert sum(end > 1 for end in losses(tables.rare_class_tiny_batches, AdaAdam, range(8))) < 4


def test_a_moving_target_does_not_drive_the_gain_up_in_a_run_without_an_end():
    """Adam's error is 0.0004 or more, and with a gain of 6 ours is too. Seeds vary widely."""
    errors = [*losses(lambda: loops.QLearning(50), AdaAdam, range(5))]
    assert np.median(errors) < 0.0002


def test_it_does_not_crawl_where_batches_are_sharp_and_the_minimum_is_far():
    """Rounding alone moves one seed's loss by a third, so this takes three."""
    ours, adams = (
        sum(losses(sharp_but_far, optimizer, range(3)))
        for optimizer in (AdaAdam, keras.optimizers.Adam)
    )
    assert ours < 1.05 * adams


def test_bootstrapped_targets_do_not_run_away():
    """By the seed, Adam's error is anywhere from 0.0002 to 0.03. A runaway ends near 4."""
    assert loss(lambda: loops.QLearning(1), AdaAdam) < 0.1


def test_q_learning_on_a_grid_finds_the_values():
    """The seed moves either error by a factor of a hundred, so this takes two."""
    job = functools.partial(awkward.grid_world, 5, -1, 10, 64, 64)
    ours, adams = (
        sum(losses(job, optimizer, range(2))) for optimizer in (AdaAdam, keras.optimizers.Adam)
    )
    assert ours < 1.1 * adams


@pytest.mark.skipif(BACKEND != "jax", reason="the script is written in JAX")
def test_a_wasserstein_gan_does_not_diverge():
    """A GAN keeps its script's arguments. Without them it ends about twice as high as Adam."""
    job = functools.partial(Wgan, "digits")
    assert loss(job, AdaAdam) < loss(job, keras.optimizers.Adam)
