"""The networks, their penalties and their input pipelines."""

from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf

from examples.images import augmentation, datasets, download, pipelines
from examples.images.problems import PROBLEMS
from keras_adasgd import AdaSGD
from tests.examples.mock_sets import mock_sets


def batches_of(name, examples, batch_size, seed=0):
    problem = replace(PROBLEMS[name], batch_size=batch_size)
    with mock_sets(examples):
        data = datasets.read(download.prepare(problem.dataset), problem.shape)
        return (
            pipelines.training_batches(problem, data.train, seed),
            pipelines.evaluation_batches(problem, data.test),
        )


def network_of(name):
    return PROBLEMS[name].network(100 if "100" in name else 10, PROBLEMS[name].shape)


def images_of(batches):
    return np.concatenate([images for images, _ in batches])


@pytest.mark.parametrize(
    ("name", "parameters", "strength"),
    [
        ("fmnist_mlp", 101_770, 0),
        ("fmnist_2c2d", 3_274_634, 0),
        ("cifar10_3c3d", 895_210, 2e-3),
        ("svhn_wrn164", 2_748_890, 5e-4),
        ("cifar100_allcnnc", 1_387_108, 5e-4),
    ],
)
def test_network_has_its_parameter_count_and_a_penalty_on_kernels_only(name, parameters, strength):
    model = network_of(name)
    assert sum(np.prod(weight.shape) for weight in model.trainable_weights) == parameters

    for weight in model.trainable_weights:
        if weight.name != "kernel":
            weight.assign(np.full(weight.shape, 10.0))
    kernels = [weight.numpy() for weight in model.trainable_weights if weight.name == "kernel"]
    expected = strength / 2 * sum(np.sum(kernel**2) for kernel in kernels)
    assert float(sum(model.losses)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "plain_3c3d"])
def test_adasgd_trains_the_network_through_its_pipeline(name):
    keras.utils.set_random_seed(0)
    training, _ = batches_of(name, examples=6, batch_size=2)
    model = network_of(name)
    model.compile(AdaSGD(), keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    before = [weight.numpy() for weight in model.trainable_weights]

    history = model.fit(training, shuffle=False, verbose=0).history

    assert np.isfinite(history["loss"][0])
    assert int(model.optimizer.iterations) == 3
    assert all(np.isfinite(weight).all() for weight in model.get_weights())
    assert not np.array_equal(model.trainable_weights[0].numpy(), before[0])
    assert not np.array_equal(model.trainable_weights[-1].numpy(), before[-1])


def test_training_drops_the_partial_batch_and_testing_keeps_it():
    training, test = batches_of("fmnist_mlp", examples=10, batch_size=4)
    assert len(training) == 2  # `fit` takes the length of the run from this.
    assert [len(labels) for _, labels in training] == [4, 4]
    assert [len(labels) for _, labels in test] == [4, 4, 2]


def test_svhn_trains_on_the_first_images_of_the_original_file():
    def shuffled(builder, *args, **kwargs):
        places = [3, 0, 11, 2, 1]
        images = [tf.io.encode_png(np.zeros((32, 32, 3), "uint8"))] * 5
        ids = [f"train_{n:06d}" for n in places]
        return tf.data.Dataset.from_tensor_slices({"image": images, "label": places, "id": ids})

    problem = PROBLEMS["svhn_wrn164"]
    with mock_sets(5, as_dataset_fn=shuffled):
        data = datasets.read(download.prepare(problem.dataset), problem.shape, 3)
    assert [int(label) for _, label in data.train] == [0, 2, 1]
    assert (len(data.train), len(data.test)) == (3, 5)


def test_fashion_mnist_is_only_scaled_and_reshuffled():
    training, test = batches_of("fmnist_2c2d", examples=12, batch_size=4)
    first, second, plain = images_of(training), images_of(training), images_of(test)
    assert 0 <= plain.min() < 0.01 and 0.99 < plain.max() <= 1
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(np.sort(first, axis=0), np.sort(plain, axis=0))


@pytest.mark.parametrize("name", ["cifar10_3c3d", "svhn_wrn164", "cifar100_allcnnc"])
def test_colour_images_are_augmented_anew_each_epoch_and_standardized(name):
    training, test = batches_of(name, examples=1, batch_size=1)
    first, second, plain = images_of(training), images_of(training), images_of(test)
    assert not np.allclose(first, second, atol=0.01)
    assert not np.allclose(first, plain, atol=0.01)
    np.testing.assert_array_equal(images_of(test), plain)
    for image in (first, plain):
        assert (image.mean(), image.std()) == pytest.approx((0, 1), abs=1e-4)


def test_the_seed_decides_the_batches():
    first, same, other = (
        images_of(batches_of("cifar10_3c3d", examples=4, batch_size=2, seed=seed)[0])
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, same)
    assert not np.array_equal(first, other)


def test_each_image_gets_its_own_crop_of_the_padded_image():
    image = np.arange(1, 49, dtype="float32").reshape(4, 4, 3)
    padded = np.pad(image, [(2, 2), (2, 2), (0, 0)])
    crops = augmentation.pad_and_crop(tf.constant(np.stack([image] * 400)), [0, 1]).numpy()
    assert {crop.tobytes() for crop in crops} == {
        padded[top : top + 4, left : left + 4].tobytes() for top in range(5) for left in range(5)
    }


@pytest.mark.parametrize(
    ("name", "share"), [("cifar10_3c3d", 0.5), ("svhn_wrn164", 0), ("cifar100_allcnnc", 0.5)]
)
def test_only_cifar_is_flipped(name, share):
    bright_left = np.zeros((400, 16, 16, 3), "float32")
    bright_left[:, :, :8] = 255
    images = PROBLEMS[name].augment(tf.constant(bright_left), [0, 1]).numpy()
    flipped = images[:, 8, 12, 0] > images[:, 8, 3, 0]
    assert flipped.mean() == pytest.approx(share, rel=0.2)


@pytest.mark.parametrize(
    ("batched", "single"),
    [
        (augmentation.scale_saturation, tf.image.adjust_saturation),
        (augmentation.scale_contrast, tf.image.adjust_contrast),
    ],
)
def test_colour_changes_match_those_of_tensorflow(batched, single):
    images = np.random.default_rng(0).uniform(0, 255, (3, 8, 8, 3)).astype("float32")
    images[:, 0, :3] = [[0], [-0.2], [90]]  # Black, darkened black and grey have no hue.
    factors = np.float32([0.5, 1, 1.5])
    expected = [single(image, factor) for image, factor in zip(images, factors, strict=True)]
    np.testing.assert_allclose(batched(images, factors.reshape(3, 1, 1, 1)), expected, atol=1e-3)


def test_colour_changes_span_the_ranges_of_deepobs(monkeypatch):
    monkeypatch.setattr(augmentation, "PADDING", 0)
    two_pixels = np.float32([[[100, 80, 80], [200, 180, 180]]])
    images = augmentation.augment(tf.constant(np.stack([two_pixels] * 2000)), [0, 1], flip=False)
    red, green = images.numpy()[:, 0, :, 0], images.numpy()[:, 0, :, 1]
    for draws, bounds in [
        (red.mean(axis=1) - 150, (-63 / 255, 63 / 255)),
        ((red - green).mean(axis=1) / 20, (0.5, 1.5)),
        ((red[:, 1] - red[:, 0]) / 100, (0.2, 1.8)),
    ]:
        assert (draws.min(), draws.max()) == pytest.approx(bounds, abs=0.01)
