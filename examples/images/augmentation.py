"""DeepOBS's random distortions, a batch at a time.

`tf.image.random_*` would draw one crop and one colour change for the whole batch, and calling
them image by image is slow. Here each image gets its own draws. Pixels are floats from 0 to 255.
"""

import functools

import tensorflow as tf

PADDING = 2
# DeepOBS's TensorFlow version adds this to pixels of the 0–255 range, so it changes little.
BRIGHTNESS = (-63 / 255, 63 / 255)
SATURATION = (0.5, 1.5)
CONTRAST = (0.2, 1.8)


def augment(images: tf.Tensor, seed: tf.Tensor, *, flip: bool) -> tf.Tensor:
    """Crops, perhaps flips, and recolours a batch. `seed` is a pair of integers."""
    crop_seed, flip_seed, *colour_seeds = tf.unstack(tf.random.split(seed, 5))
    brightness, saturation, contrast = (
        tf.random.stateless_uniform([tf.shape(images)[0], 1, 1, 1], colour_seed, *bounds)
        for colour_seed, bounds in zip(
            colour_seeds, [BRIGHTNESS, SATURATION, CONTRAST], strict=True
        )
    )
    images = pad_and_crop(images, crop_seed)
    if flip:
        images = tf.image.stateless_random_flip_left_right(images, flip_seed)
    return scale_contrast(scale_saturation(images + brightness, saturation), contrast)


def pad_and_crop(images: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Shifts each image by up to `PADDING` pixels along both axes, filling with black."""
    _, height, width, _ = images.shape
    top, left = tf.unstack(
        tf.random.stateless_uniform(
            [2, tf.shape(images)[0], 1], seed, 0, 2 * PADDING + 1, dtype=tf.int32
        )
    )
    padded = tf.pad(images, [[0, 0], [PADDING, PADDING], [PADDING, PADDING], [0, 0]])
    rows = tf.gather(padded, top + tf.range(height), axis=1, batch_dims=1)
    return tf.gather(rows, left + tf.range(width), axis=2, batch_dims=1)


def scale_saturation(images: tf.Tensor, factors: tf.Tensor) -> tf.Tensor:
    """`tf.image.adjust_saturation` with a factor for each image.

    At fixed hue and value, a channel's distance below the brightest one is proportional to the
    saturation, which is full when the darkest channel reaches zero.
    """
    channels = tf.split(images, images.shape[-1], axis=-1)
    brightest, darkest = (functools.reduce(pick, channels) for pick in (tf.maximum, tf.minimum))
    factors_at_full = tf.math.divide_no_nan(tf.nn.relu(brightest), brightest - darkest)
    return brightest - (brightest - images) * tf.minimum(factors, factors_at_full)


def scale_contrast(images: tf.Tensor, factors: tf.Tensor) -> tf.Tensor:
    """`tf.image.adjust_contrast` with a factor for each image."""
    means = tf.reduce_mean(images, axis=[1, 2], keepdims=True)
    return means + (images - means) * factors
