"""A small perceptron and the paper's four networks, as the DeepOBS benchmark defines them.

Every network returns logits. A penalty ½λ‖w‖² covers convolution and dense kernels only.
"""

from functools import partial

import keras
from keras import layers

Shape = tuple[int, int, int]  # A picture's height, width and channels.


def mlp(classes: int, shape: Shape) -> keras.Model:
    """One hidden layer, for Fashion-MNIST."""
    return keras.Sequential(
        [
            keras.Input(shape),
            layers.Flatten(),
            layers.Dense(128, activation="relu"),
            layers.Dense(classes),
        ],
        name="mlp",
    )


def two_conv_two_dense(classes: int, shape: Shape) -> keras.Model:
    """2c2d, for Fashion-MNIST. It has no penalty."""

    def initializers() -> dict[str, keras.Initializer]:
        # One instance a layer: a shared one would repeat its random numbers.
        return {
            "kernel_initializer": keras.initializers.TruncatedNormal(stddev=0.05),
            "bias_initializer": keras.initializers.Constant(0.05),
        }

    return keras.Sequential(
        [
            keras.Input(shape),
            layers.Conv2D(32, 5, padding="same", activation="relu", **initializers()),
            layers.MaxPooling2D(2),
            layers.Conv2D(64, 5, padding="same", activation="relu", **initializers()),
            layers.MaxPooling2D(2),
            layers.Flatten(),
            layers.Dense(1024, activation="relu", **initializers()),
            layers.Dense(classes, **initializers()),
        ],
        name="2c2d",
    )


def three_conv_three_dense(classes: int, shape: Shape) -> keras.Model:
    """3c3d, for CIFAR-10."""
    penalty = _penalty(2e-3)
    conv = partial(
        layers.Conv2D,
        activation="relu",
        kernel_initializer="glorot_normal",
        kernel_regularizer=penalty,
    )
    pool = partial(layers.MaxPooling2D, pool_size=3, strides=2, padding="same")
    dense = partial(layers.Dense, kernel_regularizer=penalty)
    return keras.Sequential(
        [
            keras.Input(shape),
            conv(64, 5, padding="valid"),
            pool(),
            conv(96, 3, padding="valid"),
            pool(),
            conv(128, 3, padding="same"),
            pool(),
            layers.Flatten(),
            dense(512, activation="relu"),
            dense(256, activation="relu"),
            dense(classes),
        ],
        name="3c3d",
    )


def wide_resnet_16_4(classes: int, shape: Shape) -> keras.Model:
    """The Wide ResNet of depth 16 and width 4, for SVHN."""
    penalty = _penalty(5e-4)
    conv = partial(layers.Conv2D, padding="same", use_bias=False, kernel_regularizer=penalty)

    def activate(x: keras.KerasTensor) -> keras.KerasTensor:
        return layers.ReLU()(layers.BatchNormalization(momentum=0.9, epsilon=1e-5)(x))

    def unit(x: keras.KerasTensor, width: int, stride: int = 1) -> keras.KerasTensor:
        activated = activate(x)
        widens = x.shape[-1] != width
        shortcut = conv(width, 1, strides=stride)(activated) if widens else x
        residual = conv(width, 3, strides=stride)(activated)
        return shortcut + conv(width, 3)(activate(residual))

    images = keras.Input(shape)
    x = conv(16, 3)(images)
    for width, stride in [(64, 1), (128, 2), (256, 2)]:
        x = unit(unit(x, width, stride), width)
    x = layers.GlobalAveragePooling2D()(activate(x))
    return keras.Model(images, layers.Dense(classes, kernel_regularizer=penalty)(x), name="wrn164")


def all_cnn_c(classes: int, shape: Shape) -> keras.Model:
    """All-CNN-C, for CIFAR-100. As in DeepOBS, the last convolution has a ReLU too."""
    conv = partial(
        layers.Conv2D,
        padding="same",
        activation="relu",
        kernel_initializer="glorot_normal",
        bias_initializer=keras.initializers.Constant(0.1),
        kernel_regularizer=_penalty(5e-4),
    )
    return keras.Sequential(
        [
            keras.Input(shape),
            layers.Dropout(0.2),
            conv(96, 3),
            conv(96, 3),
            conv(96, 3, strides=2),
            layers.Dropout(0.5),
            conv(192, 3),
            conv(192, 3),
            conv(192, 3, strides=2),
            layers.Dropout(0.5),
            conv(192, 3, padding="valid"),
            conv(192, 1),
            conv(classes, 1),
            layers.GlobalAveragePooling2D(),
        ],
        name="allcnnc",
    )


def _penalty(strength: float) -> keras.Regularizer:
    """½λ‖w‖² for λ = `strength`. Keras's L2 has no factor ½."""
    return keras.regularizers.L2(strength / 2)
