"""Reads a folder of pictures with a subfolder for each class, through TFDS's `ImageFolder`.

    FOLDER/cats/…   FOLDER/dogs/…                   A tenth of each class is held out for the test.
    FOLDER/train/cats/…   FOLDER/test/cats/…        The splits are given.

TFDS lists and reads the files. Pillow decodes them, since it also turns a photograph upright.
"""

import collections
import io
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds
from PIL import Image, ImageOps

from examples.images.errors import UsageError
from examples.images.pipelines import Data

TEST_FOLDERS = "test", "val", "valid", "validation"
HELD_OUT = 0.1

Shape = tuple[int, int, int]


class Picture(NamedTuple):
    path: Path
    pixels: np.ndarray

    @property
    def label(self) -> str:
        return self.path.parent.name


def read(folder: Path, shape: Shape) -> Data:
    """All pictures, cropped to the shape's proportions and brought to its size and channels."""
    if not folder.is_dir():
        raise UsageError(f"--images {folder} is not a folder.")
    parts = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}
    # One class may well be called "train". It then holds pictures, and not folders.
    has_splits = "train" in parts and any(path.is_dir() for path in _visible(parts["train"]))
    tests = [parts[name] for name in TEST_FOLDERS if has_splits and name in parts]
    train = _pictures(parts["train"] if has_splits else folder, shape)
    train, test = (train, _pictures(tests[0], shape)) if tests else _parted(train)

    names = sorted({picture.label for picture in train})
    if len(names) < 2 or not test:
        raise UsageError(
            f"--images {folder} has too little to train and test on. Give it a subfolder for each "
            "of at least two classes, with at least two PNG or JPEG files in each."
        )
    if unknown := sorted({picture.label for picture in test} - set(names)):
        raise UsageError(
            f"{tests[0]} has classes that {parts['train']} lacks: {', '.join(unknown)}. Give their "
            "folders the same names in both, or remove them."
        )
    print(f"{len(train)} pictures to train on and {len(test)} to test on.")
    print(f"The outputs stand for these classes, in this order: {', '.join(names)}")
    return Data(_dataset(train, names), _dataset(test, names), len(names))


def _visible(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not _is_hidden(path.name)]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def _pictures(folder: Path, shape: Shape) -> list[Picture]:
    """Return the pictures in the subfolders of one split, by path."""
    classes = [path for path in _visible(folder) if path.is_dir()]
    found = []
    with tempfile.TemporaryDirectory() as root:
        # TFDS wants a split above the classes, and would take a hidden folder for a class.
        (split := Path(root, "all")).mkdir()
        for number, path in enumerate(classes):
            (split / str(number)).symlink_to(path.resolve(), target_is_directory=True)
        builder = tfds.ImageFolder(root)
        if "all" not in builder.info.splits or not builder.info.splits["all"].num_examples:
            return []
        files = builder.as_dataset(split="all", decoders={"image": tfds.decode.SkipDecoding()})
        # A file that cannot be opened is left out here, and named below.
        for batch in files.ignore_errors().batch(64).as_numpy_iterator():
            for name, content in zip(batch["image/filename"], batch["image"], strict=True):
                link = Path(name.decode(errors="surrogateescape"))
                path = classes[int(link.parent.name)] / link.name
                if not _is_hidden(path.name):
                    found.append(Picture(path, _decoded(content, path, shape)))
    strays = {path for parent in classes for path in _visible(parent)} - {p.path for p in found}
    if strays:
        print(
            f"Left out of {folder}: {len(strays)} entries that are no readable PNG or JPEG files, "
            f"such as {min(strays)}",
            file=sys.stderr,
        )
    return sorted(found, key=lambda picture: str(picture.path))


def _decoded(content: bytes, path: Path, shape: Shape) -> np.ndarray:
    height, width, channels = shape
    try:
        image = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
        if image.mode.startswith("I"):  # Pillow would clip 16 bits, and not scale them.
            image = Image.fromarray((np.asarray(image) >> 8).astype("uint8"))
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = ImageOps.fit(image.convert("RGB" if channels == 3 else "L"), (width, height))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise UsageError(f"{path} is not a whole image ({error}). Replace or remove it.") from error
    return np.asarray(image).reshape(shape)


def _parted(pictures: list[Picture]) -> tuple[list[Picture], list[Picture]]:
    """The same parts whatever the run's seed. Every class keeps a picture to train on."""
    by_class, generator = collections.defaultdict(list), np.random.default_rng(0)
    for picture in pictures:
        by_class[picture.label].append(picture)
    train, test = [], []
    for members in by_class.values():
        mixed = [members[index] for index in generator.permutation(len(members))]
        count = min(max(round(HELD_OUT * len(mixed)), 1), len(mixed) - 1)
        train += mixed[count:]
        test += mixed[:count]
    return train, test


def _dataset(pictures: list[Picture], names: list[str]) -> tf.data.Dataset:
    labels = {name: number for number, name in enumerate(names)}
    return tf.data.Dataset.from_tensor_slices(
        (np.stack([p.pixels for p in pictures]), np.array([labels[p.label] for p in pictures]))
    )
