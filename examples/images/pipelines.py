"""From a prepared data set to batches. Images are decoded once, and then handled in batches."""

import tensorflow as tf
import tensorflow_datasets as tfds

from examples.images.problems import Problem

Batch = tuple[tf.Tensor, tf.Tensor]


def training_batches(
    problem: Problem, builder: tfds.core.DatasetBuilder, seed: int
) -> tf.data.Dataset:
    """Full batches, shuffled and augmented anew in each epoch."""

    def preprocess(batch: Batch, batch_seed: tf.Tensor) -> Batch:
        images, labels = batch
        images = tf.cast(images, tf.float32)
        if problem.augment is not None:
            images = problem.augment(images, batch_seed)
        return problem.normalize(images), labels

    examples = _decoded_examples(builder, "train")
    batches = examples.shuffle(len(examples), seed).batch(problem.batch_size, drop_remainder=True)
    seeds = tf.data.Dataset.random(seed, rerandomize_each_iteration=True).batch(2, True)
    return (
        tf.data.Dataset.zip(batches, seeds)
        .map(preprocess, num_parallel_calls=tf.data.AUTOTUNE)
        .prefetch(tf.data.AUTOTUNE)
    )


def evaluation_batches(problem: Problem, builder: tfds.core.DatasetBuilder) -> tf.data.Dataset:
    """The whole test set. Unlike DeepOBS, this keeps the last, smaller batch."""

    def preprocess(images: tf.Tensor, labels: tf.Tensor) -> Batch:
        return problem.normalize(tf.cast(images, tf.float32)), labels

    batches = _decoded_examples(builder, "test").batch(problem.batch_size)
    return batches.map(preprocess).prefetch(tf.data.AUTOTUNE)


def _decoded_examples(builder: tfds.core.DatasetBuilder, split: str) -> tf.data.Dataset:
    # TFDS's own cache holds the images still encoded.
    config = tfds.ReadConfig(try_autocache=False, skip_prefetch=True)
    return builder.as_dataset(split=split, as_supervised=True, read_config=config).cache()
