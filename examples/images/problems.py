"""The table of problems: which network learns which data, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import keras
import tensorflow as tf

from examples.images import networks
from examples.images.augmentation import augment
from examples.images.networks import Shape


def _to_unit_range(images: tf.Tensor) -> tf.Tensor:
    return images / 255


@dataclass(frozen=True)
class Problem:
    """A network, its data and its budget.

    Attributes:
        dataset: The name in TensorFlow Datasets.
        network: Builds the model with its penalty, for a number of classes and an image's shape.
        epochs: The length of a run, unless the user gives another.
        batch_size: The number of images in a step.
        augment: Distorts a batch of training images, given a seed.
        normalize: Turns a batch of pixels from 0 to 255 into the network's input.
        shape: That of an image.
        training_images: Only so many of the data set's first images are trained on.
    """

    dataset: str
    network: Callable[[int, Shape], keras.Model]
    epochs: int
    batch_size: int = 128
    augment: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None = None
    normalize: Callable[[tf.Tensor], tf.Tensor] = _to_unit_range
    shape: Shape = (32, 32, 3)
    training_images: int | None = None


PROBLEMS = {
    "fmnist_mlp": Problem("fashion_mnist", networks.mlp, epochs=5, shape=(28, 28, 1)),
    # Nothing is known of another set's pictures, and a flip would change a digit.
    "plain_3c3d": Problem("cifar10", networks.three_conv_three_dense, epochs=20),
    "fmnist_2c2d": Problem(
        "fashion_mnist", networks.two_conv_two_dense, epochs=100, shape=(28, 28, 1)
    ),
    "cifar10_3c3d": Problem(
        "cifar10",
        networks.three_conv_three_dense,
        epochs=100,
        augment=partial(augment, flip=True),
        normalize=tf.image.per_image_standardization,
    ),
    "svhn_wrn164": Problem(
        "svhn_cropped",
        networks.wide_resnet_16_4,
        epochs=160,
        augment=partial(augment, flip=False),
        normalize=tf.image.per_image_standardization,
        training_images=64_000,
    ),
    "cifar100_allcnnc": Problem(
        "cifar100",
        networks.all_cnn_c,
        epochs=350,
        batch_size=256,
        augment=partial(augment, flip=True),
        normalize=tf.image.per_image_standardization,
    ),
}
