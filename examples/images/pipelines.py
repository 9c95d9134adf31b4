"""From single images to batches. They are augmented and normalized a batch at a time."""

from typing import NamedTuple

import tensorflow as tf

from examples.images.problems import Problem

Batch = tuple[tf.Tensor, tf.Tensor]
PARALLEL_CALLS = 4
# The bytes of images that a cache or a shuffle holds at most. A larger set is streamed.
MEMORY = 2**30


class Data(NamedTuple):
    """Two splits of single images in `uint8`, each image with its label."""

    train: tf.data.Dataset
    test: tf.data.Dataset
    classes: int


def capacity(examples: tf.data.Dataset) -> int:
    """The number of these images that may be held in memory."""
    return max(MEMORY // examples.element_spec[0].shape.num_elements(), 1)


def training_batches(problem: Problem, examples: tf.data.Dataset, seed: int) -> tf.data.Dataset:
    """Full batches, shuffled and augmented anew in each epoch. Fewer images make one batch."""

    def preprocess(batch: Batch, batch_seed: tf.Tensor) -> Batch:
        images, labels = batch
        images = tf.cast(images, tf.float32)
        if problem.augment is not None:
            images = problem.augment(images, batch_seed)
        return problem.normalize(images), labels

    size = min(problem.batch_size, len(examples))
    shuffled = examples.shuffle(min(len(examples), capacity(examples)), seed)
    batches = shuffled.batch(size, drop_remainder=True)
    seeds = tf.data.Dataset.random(seed, rerandomize_each_iteration=True).batch(2, True)
    pairs = tf.data.Dataset.zip(batches, seeds)
    return steady(pairs.map(preprocess, PARALLEL_CALLS).prefetch(PARALLEL_CALLS))


def evaluation_batches(problem: Problem, examples: tf.data.Dataset) -> tf.data.Dataset:
    """The whole test set. Unlike DeepOBS, this keeps the last, smaller batch."""

    def preprocess(images: tf.Tensor, labels: tf.Tensor) -> Batch:
        return problem.normalize(tf.cast(images, tf.float32)), labels

    return steady(examples.batch(problem.batch_size).map(preprocess).prefetch(PARALLEL_CALLS))


def steady(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """Turn autotuning off, because it can hold up the end of an epoch for a minute."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)
