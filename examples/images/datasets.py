"""Reads any set of labelled pictures from TensorFlow Datasets (TFDS)."""

import math
from collections.abc import Callable

import tensorflow as tf
import tensorflow_datasets as tfds

from examples.images import pictures, pipelines
from examples.images.errors import UsageError
from examples.images.networks import Shape
from examples.images.pipelines import Data

TEST_SPLITS = "test", "validation", "val", "valid", "dev"
ONE_IN = 10  # Without a test split, about one picture in so many is held out.
FILES_AT_ONCE = 16

Example = dict[str, tf.Tensor]
Filter = Callable[[Example], tf.Tensor]


def keys(builder: tfds.core.DatasetBuilder) -> tuple[str, str]:
    """The names of the picture and of its label. They are known before any download."""
    features = builder.info.features
    named = dict(features.items()) if isinstance(features, tfds.features.FeaturesDict) else {}
    preferred, found = builder.info.supervised_keys or ("image", "label"), []
    for kind, what in ((tfds.features.Image, "picture"), (tfds.features.ClassLabel, "class label")):
        names = [name for name, feature in named.items() if isinstance(feature, kind)]
        names = [name for name in names if name in preferred] or names
        if len(names) != 1:
            listed = ", ".join(f"{name} ({type(part).__name__})" for name, part in named.items())
            raise UsageError(
                f"An example of {builder.name} has {len(names) or 'no'} {what}s of its own. Its "
                f"features are {listed}. --dataset needs one Image and one ClassLabel."
            )
        found += names
    return found[0], found[1]


def own_shape(builder: tfds.core.DatasetBuilder) -> tuple[int | None, int | None, int]:
    """A side is None if it differs between pictures. If their channels do, all become RGB."""
    height, width, channels = builder.info.features[keys(builder)[0]].shape
    return height, width, channels or 3


def read(
    builder: tfds.core.DatasetBuilder, shape: Shape, training_images: int | None = None
) -> Data:
    """The labelled pictures in this shape. They are kept in memory if they fit, or else streamed.

    Args:
        training_images: Only so many of the original file's first images are trained on.
    """
    splits, source = builder.info.splits, _Source(builder, shape)
    classes = builder.info.features[keys(builder)[1]].num_classes or 0
    if classes < 2:
        raise UsageError(f"The label of {builder.name} declares {classes} classes. It needs two.")
    if "train" not in splits and len(splits) != 1:
        raise UsageError(
            f"{builder.name} has no split named train, but {', '.join(splits)}. Build it with one."
        )
    name = "train" if "train" in splits else next(iter(splits))

    def is_early(example: Example) -> tf.Tensor:
        # TFDS has shuffled them, but an image's id ends in its place in the original file.
        place = tf.strings.to_number(tf.strings.regex_replace(example["id"], r"\D", ""), tf.int32)
        return place < training_images

    for judged in (other for other in TEST_SPLITS if other in splits and other != name):
        if len(test := source.split(judged)):
            train = source.split(name, is_early if training_images else None)
            break
    else:
        judged, test = f"a tenth of {name}", source.split(name, _is_held_out)
        train = source.split(name, lambda example: ~_is_held_out(example))
    if not (len(train) and len(test)):
        raise UsageError(f"{builder.name} has too few labelled pictures to train and test on.")
    print(f"{len(train)} pictures to train on, and {len(test)} from {judged} to test on.")
    train, test = source.decoded(train, test)
    return Data(train, test, classes)


def _is_held_out(example: Example) -> tf.Tensor:
    """A hash gives the same fair sample in every run, even of a set that is sorted by label."""
    return tf.strings.to_hash_bucket_fast(example["tfds_id"], ONE_IN) == 0


class _Source:
    """Chooses and counts the examples while their pictures are still encoded."""

    def __init__(self, builder: tfds.core.DatasetBuilder, shape: Shape) -> None:
        self._builder, self._shape = builder, shape
        self._image, self._label = keys(builder)
        self._feature = builder.info.features[self._image]

    def split(self, name: str, is_chosen: Filter | None = None) -> tf.data.Dataset:
        """Its examples with a label. `fit` needs their number to place the final decay."""
        size = self._builder.info.splits[name].num_examples * math.prod(self._shape)
        is_streamed = size > pipelines.MEMORY
        config = tfds.ReadConfig(
            add_tfds_id=bool(is_chosen),
            try_autocache=False,  # That cache would hold the pictures still encoded.
            skip_prefetch=True,
            # A stream mixes its files, even those of a set that was stored in order.
            enable_ordering_guard=False,
            **{"interleave_cycle_length": FILES_AT_ONCE} if is_streamed else {},
            shuffle_seed=0,
            shuffle_reshuffle_each_iteration=True,
        )
        examples = self._builder.as_dataset(
            split=name,
            shuffle_files=is_streamed,
            decoders={self._image: tfds.decode.SkipDecoding()},
            read_config=config,
        )
        examples = examples.filter(is_chosen) if is_chosen else examples
        examples = examples.map(lambda example: (example[self._image], example[self._label]))
        examples = pipelines.steady(examples.filter(lambda _, label: label >= 0))
        count = examples.reduce(tf.constant(0, tf.int64), lambda count, _: count + 1)
        return examples.apply(tf.data.experimental.assert_cardinality(count))

    def decoded(self, *splits: tf.data.Dataset) -> list[tf.data.Dataset]:
        scale = self._scale(splits)

        def fitted(encoded: tf.Tensor, label: tf.Tensor) -> pipelines.Batch:
            image = self._resized(self._pixels(encoded))
            image = (image - scale.black) * (255 / (scale.white - scale.black))
            return tf.saturate_cast(tf.round(image), tf.uint8), label

        results = [split.map(fitted, pipelines.PARALLEL_CALLS) for split in splits]
        return [r.cache() if len(r) <= pipelines.capacity(r) else r for r in results]

    def _pixels(self, encoded: tf.Tensor) -> tf.Tensor:
        if self._feature.shape[-1] is None:
            image = tf.io.decode_image(encoded, 3, self._feature.tf_dtype, expand_animations=False)
        else:
            image = self._feature.decode_example(encoded)
        return tf.cast(image, tf.float32)

    def _resized(self, image: tf.Tensor) -> tf.Tensor:
        """Any other shape than a picture's own is square, and takes its central square."""
        if image.shape[:2] != self._shape[:2]:
            side = tf.reduce_min(tf.shape(image)[:2])
            image = tf.image.resize_with_crop_or_pad(image, side, side)
            image = tf.image.resize(image, self._shape[:2], antialias=True)
        return tf.ensure_shape(image, self._shape)

    def _scale(self, splits: tuple[tf.data.Dataset, ...]) -> pictures.Scale:
        """Pictures of more than 8 bits are scaled alike, as those in a folder are."""
        if self._feature.tf_dtype == tf.uint8:
            return pictures.Scale(0, 255)

        def widen(span: tf.Tensor, example: pipelines.Batch) -> tf.Tensor:
            pixels = self._pixels(example[0])
            pixels = tf.where(tf.math.is_nan(pixels), math.inf, pixels)
            return tf.maximum(span, [-tf.reduce_min(pixels), tf.reduce_max(pixels)])

        span = tf.zeros(2)
        for split in splits:
            span = split.reduce(span, widen)
        below, above = map(float, span)
        if not math.isfinite(below + above):
            raise UsageError(f"{self._builder.name} has pictures with NaN or infinite values.")
        return pictures.announced(pictures.Scale(0 - below, above), "more than 8 bits")
