"""From a prepared data set to batches. Images are decoded once, and then handled in batches."""

from typing import NamedTuple

import tensorflow as tf
import tensorflow_datasets as tfds

from examples.images.problems import Problem

Batch = tuple[tf.Tensor, tf.Tensor]
PARALLEL_BATCHES = 4


class Data(NamedTuple):
    """Two splits of single images in `uint8`, each image with its label."""

    train: tf.data.Dataset
    test: tf.data.Dataset
    classes: int


def from_builder(problem: Problem, builder: tfds.core.DatasetBuilder) -> Data:
    # TFDS's own cache holds the images still encoded.
    config = tfds.ReadConfig(try_autocache=False, skip_prefetch=True)
    train, test = builder.as_dataset(split=["train", "test"], read_config=config)
    if (count := problem.training_images) and count < len(train):
        # TFDS has shuffled them, but an image's id ends in its place in the original file.
        train = train.filter(lambda example: _place(example["id"]) < count)
        train = train.apply(tf.data.experimental.assert_cardinality(count))
    train, test = (split.map(lambda x: (x["image"], x["label"])).cache() for split in (train, test))
    return Data(train, test, builder.info.features["label"].num_classes)


def _place(name: tf.Tensor) -> tf.Tensor:
    return tf.strings.to_number(tf.strings.regex_replace(name, r"\D", ""), tf.int32)


def training_batches(problem: Problem, examples: tf.data.Dataset, seed: int) -> tf.data.Dataset:
    """Full batches, shuffled and augmented anew in each epoch. Fewer images make one batch."""

    def preprocess(batch: Batch, batch_seed: tf.Tensor) -> Batch:
        images, labels = batch
        images = tf.cast(images, tf.float32)
        if problem.augment is not None:
            images = problem.augment(images, batch_seed)
        return problem.normalize(images), labels

    size = min(problem.batch_size, len(examples))
    batches = examples.shuffle(len(examples), seed).batch(size, drop_remainder=True)
    seeds = tf.data.Dataset.random(seed, rerandomize_each_iteration=True).batch(2, True)
    pairs = tf.data.Dataset.zip(batches, seeds)
    return _prefetched(pairs.map(preprocess, num_parallel_calls=PARALLEL_BATCHES))


def evaluation_batches(problem: Problem, examples: tf.data.Dataset) -> tf.data.Dataset:
    """The whole test set. Unlike DeepOBS, this keeps the last, smaller batch."""

    def preprocess(images: tf.Tensor, labels: tf.Tensor) -> Batch:
        return problem.normalize(tf.cast(images, tf.float32)), labels

    return _prefetched(examples.batch(problem.batch_size).map(preprocess))


def _prefetched(batches: tf.data.Dataset) -> tf.data.Dataset:
    """Autotuning is turned off, because it can hold up the end of an epoch for a minute."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return batches.prefetch(PARALLEL_BATCHES).with_options(options)
