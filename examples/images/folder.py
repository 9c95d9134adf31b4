"""Reads a folder of pictures. It uses every picture, or names what does not fit or is left out.

FOLDER/cats/…   FOLDER/dogs/…                   A tenth of each class is held out for the test.
FOLDER/train/cats/…   FOLDER/test/cats/…        The splits are given.
"""

import collections
import mimetypes
import os
import unicodedata
from pathlib import Path

import numpy as np
import tensorflow as tf

from examples.images import pictures
from examples.images.errors import UsageError
from examples.images.networks import Shape
from examples.images.pipelines import Data

TRAINING_NAMES = "train", "training"
TEST_NAMES = "test", "testing"
VALIDATION_NAMES = "val", "valid", "validation", "eval"
# Systems and photo programs leave these among pictures.
OF_SYSTEMS, SIDECARS = ("__macosx", "thumbs.db", "desktop.ini", "icon\r"), (".aae", ".xmp")
LAYOUTS = (
    "--images takes a folder of pictures for each class, or one folder named train and one named "
    "test or val, or all three, that each hold those."
)
HELD_OUT = 0.1


def read(folder: Path, shape: Shape) -> Data:
    """All pictures, cropped to the shape's proportions and brought to its size and channels."""
    if not folder.is_dir():
        raise UsageError(f"--images {folder} is not a folder.")
    train, test = _splits(folder)
    names = sorted({_class_of(path) for path in train})
    if len(names) < 2 or not test:
        raise UsageError(
            f"--images {folder} has too little to train and test on. Give it a subfolder for each "
            "of at least two classes, with at least two pictures in each."
        )
    if unknown := [path.parent for path in test if _class_of(path) not in names]:
        raise UsageError(
            f"{unknown[0]} is a class that has no folder to train on. Give the classes the same "
            "names in both splits, or remove it."
        )
    pixels = np.split(pictures.decoded(train + test, shape), [len(train)])
    shown = (os.fsencode(name).decode(errors="replace") for name in names)
    print(f"{len(train)} pictures to train on and {len(test)} to test on.")
    print(f"The outputs stand for these classes, in this order: {', '.join(shown)}")
    numbers = {name: number for number, name in enumerate(names)}
    labels = (np.array([numbers[_class_of(path)] for path in paths]) for paths in (train, test))
    splits = list(map(tf.data.Dataset.from_tensor_slices, zip(pixels, labels, strict=True)))
    return Data(splits[0], splits[1], len(names))


def _class_of(path: Path) -> str:
    """macOS may store an accent apart from its letter, where other systems join them."""
    return unicodedata.normalize("NFC", path.parent.name)


def _splits(folder: Path) -> tuple[list[Path], list[Path]]:
    parts = _subfolders(folder)
    trains, tests, validations = kinds = [
        [part for part in parts if part.name.lower() in names]
        for names in (TRAINING_NAMES, TEST_NAMES, VALIDATION_NAMES)
    ]
    if not (trains and (tests or validations)):
        return _parted(_files(parts))
    if len(parts) > sum(map(bool, kinds)):
        listed = ", ".join(part.name for part in parts)
        raise UsageError(f"{folder} has too many splits: {listed}. {LAYOUTS} Move the rest.")
    judged, *unused = tests + validations
    if not (test := _subfolders(judged)):
        raise UsageError(f"{judged} is empty. {LAYOUTS}")
    if unused:
        print(f"The test is on {judged.name}. Nothing is tuned, so {unused[0].name} is not used.")
    return _files(_subfolders(trains[0])), _files(test)


def _visible(folder: Path) -> list[Path]:
    def is_hidden(name: str) -> bool:
        return name[0] == "." or name in OF_SYSTEMS or name.endswith(SIDECARS)

    return [path for path in sorted(folder.iterdir()) if not is_hidden(path.name.lower())]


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
