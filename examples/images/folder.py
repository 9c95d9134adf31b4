"""Reads a folder of pictures. It uses every picture, or names what does not fit the layout.

FOLDER/cats/…   FOLDER/dogs/…                   A tenth of each class is held out for the test.
FOLDER/train/cats/…   FOLDER/test/cats/…        The splits are given.
"""

import collections
import contextlib
import mimetypes
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf
from PIL import Image, ImageOps

from examples.images.errors import UsageError
from examples.images.pipelines import Data

TRAINING_NAMES = "train", "training"
TEST_NAMES = "test", "testing", "val", "valid", "validation", "eval"
LAYOUTS = (
    "--images takes a folder of pictures for each class, or one folder named train and one named "
    "test that each hold those."
)
HELD_OUT = 0.1

Shape = tuple[int, int, int]


def read(folder: Path, shape: Shape) -> Data:
    """All pictures, cropped to the shape's proportions and brought to its size and channels."""
    if not folder.is_dir():
        raise UsageError(f"--images {folder} is not a folder.")
    train, test = _splits(folder)
    names = sorted({path.parent.name for path in train})
    if len(names) < 2 or not test:
        raise UsageError(
            f"--images {folder} has too little to train and test on. Give it a subfolder for each "
            "of at least two classes, with at least two pictures in each."
        )
    if unknown := [path.parent for path in test if path.parent.name not in names]:
        raise UsageError(
            f"{unknown[0]} is a class that has no folder to train on. Give the classes the same "
            "names in both splits, or remove it."
        )
    for path in train + test:  # Reading only the headers finds most faults at once.
        with _opened(path):
            pass
    shown = (os.fsencode(name).decode(errors="replace") for name in names)
    print(f"{len(train)} pictures to train on and {len(test)} to test on.")
    print(f"The outputs stand for these classes, in this order: {', '.join(shown)}")
    return Data(_dataset(train, names, shape), _dataset(test, names, shape), len(names))


def _splits(folder: Path) -> tuple[list[Path], list[Path]]:
    parts = _subfolders(folder)
    trains, tests = (
        [part for part in parts if part.name.lower() in names]
        for names in (TRAINING_NAMES, TEST_NAMES)
    )
    if not (trains and tests):
        return _parted(_files(parts))
    if len(parts) > 2:
        listed = ", ".join(part.name for part in parts)
        raise UsageError(f"{folder} has more than two splits: {listed}. {LAYOUTS} Move the rest.")
    train, test = (_subfolders(split) for split in trains + tests)
    if not test:
        raise UsageError(f"{tests[0]} is empty. {LAYOUTS}")
    return _files(train), _files(test)


def _visible(folder: Path) -> list[Path]:
    of_systems = "__MACOSX", "Thumbs.db", "desktop.ini"
    entries = sorted(folder.iterdir())
    return [path for path in entries if not (path.name[0] == "." or path.name in of_systems)]


def _subfolders(folder: Path) -> list[Path]:
    """Files that are no pictures, such as a README, may lie beside them."""
    entries = _visible(folder)
    for path in entries:
        kind = mimetypes.guess_type(path.absolute(), strict=False)[0] or ""
        if not path.is_dir() and (kind.startswith("image/") or not path.exists()):
            raise UsageError(f"{path} is not in the folder of a class. {LAYOUTS}")
    return [path for path in entries if path.is_dir()]


def _files(classes: list[Path]) -> list[Path]:
    found = []
    for folder in classes:
        if not (entries := _visible(folder)):
            raise UsageError(f"{folder} is a class without pictures. Fill or remove it.")
        if nested := [path for path in entries if path.is_dir()]:
            raise UsageError(f"The class {folder} holds another folder, {nested[0]}. {LAYOUTS}")
        found += entries
    return sorted(found, key=str)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            yield image
    except Image.DecompressionBombError as error:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0) // 10**6
        raise UsageError(f"{path} is above the limit of {limit} megapixels. Shrink it.") from error
    except (OSError, SyntaxError, ValueError) as error:
        raise UsageError(
            f"{path} is not a whole picture that Pillow can read ({error}). Replace or remove it."
        ) from error


def _decoded(path: Path, shape: Shape) -> np.ndarray:
    height, width, channels = shape
    with _opened(path) as original:
        image = ImageOps.exif_transpose(original)
        if image.mode.startswith("I"):  # Pillow would clip 16 bits, and not scale them.
            image = Image.fromarray((np.asarray(image) >> 8).astype("uint8"))
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        image = ImageOps.fit(image.convert("RGB" if channels == 3 else "L"), (width, height))
    return np.asarray(image).reshape(shape)


def _parted(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """The same parts whatever the run's seed. Every class keeps a picture to train on."""
    by_class, generator = collections.defaultdict(list), np.random.default_rng(0)
    for path in paths:
        by_class[path.parent].append(path)
    train, test = [], []
    for members in by_class.values():
        mixed = [members[index] for index in generator.permutation(len(members))]
        count = min(max(round(HELD_OUT * len(mixed)), 1), len(mixed) - 1)
        train += mixed[count:]
        test += mixed[:count]
    return train, test


def _dataset(paths: list[Path], names: list[str], shape: Shape) -> tf.data.Dataset:
    numbers = {name: number for number, name in enumerate(names)}
    pixels = np.stack([_decoded(path, shape) for path in paths])
    labels = np.array([numbers[path.parent.name] for path in paths])
    return tf.data.Dataset.from_tensor_slices((pixels, labels))
