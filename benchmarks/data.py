"""The data sets that packages ship, and made-up ones. docs/results/running.md has their credits."""

import gzip
import importlib.util
import re
from collections import Counter
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

FASHION_MNIST_FOLDER = Path("/usr/share/datasets/fashion-mnist")
WORDNET_FOLDER = Path("/usr/share/wordnet")

ALPHABET = " abcdefghijklmnopqrstuvwxyz.,;'-\"()"
CHARACTERS = len(ALPHABET) + 1  # Code 0 stands for every other character.
CONTEXT = 24
VOCABULARY = 4000  # Code 0 is padding and code 1 a rare word.
DEFINITION_WORDS = 16
NOUN_CATEGORIES = 26
FIRST_NOUN_CATEGORY = 3

# The column that is predicted in each of plotnine's small tables.
TARGETS = {"mpg": "hwy", "penguins": "body_mass_g", "midwest": "percollege", "txhousing": "median"}
DIAMOND_GRADES = {
    "cut": ("Fair", "Good", "Very Good", "Premium", "Ideal"),
    "color": ("J", "I", "H", "G", "F", "E", "D"),
    "clarity": ("I1", "SI2", "SI1", "VS2", "VS1", "VVS2", "VVS1", "IF"),
}


class MissingRequirement(RuntimeError):
    """A data set or a library is not installed. The message says how to install it."""


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray

    def first(self, count: int) -> "Split":
        return Split(self.x[:count], self.y[:count])


class Splits(NamedTuple):
    train: Split
    validation: Split
    test: Split


def require_keras_hub() -> ModuleType:
    try:
        import keras_hub
    except ImportError as error:
        raise MissingRequirement(
            f"KerasHub cannot be used ({error}). It does not import on Keras 3.16. Install it: "
            'pip install ".[pretrained]"'
        ) from error
    return keras_hub


def require_module(module: str, package: str) -> Path:
    """Return the folder of a Python package without importing it."""
    spec = importlib.util.find_spec(module)
    if spec is None or spec.origin is None:
        raise MissingRequirement(f"{package} is missing. Install it: pip install {package}")
    return Path(spec.origin).parent


def _require_file(path: Path, package: str) -> Path:
    if not path.exists():
        raise MissingRequirement(
            f"{path} is missing. On Debian or Ubuntu, install it: sudo apt-get install {package}"
        )
    return path


def shuffle_and_split(x: np.ndarray, y: np.ndarray, held_out: int) -> Splits:
    """Give `held_out` random examples to validation, as many to test, and the rest to training."""
    order = np.random.default_rng(0).permutation(len(x))
    validation, test, train = np.split(order, [held_out, 2 * held_out])
    return Splits(*(Split(x[rows], y[rows]) for rows in (train, validation, test)))


def fashion_mnist(side: int = 28) -> Splits:
    """Flat images in [0, 1], averaged down to `side` × `side`, with the official test split."""

    def read(name: str, header_bytes: int) -> np.ndarray:
        path = _require_file(FASHION_MNIST_FOLDER / f"{name}-ubyte.gz", "dataset-fashion-mnist")
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header_bytes)

    def read_split(prefix: str) -> Split:
        block = 28 // side
        pixels = read(f"{prefix}-images-idx3", 16).reshape(-1, side, block, side, block)
        total = sum(
            pixels[:, :, row, :, column].astype("float32")
            for row, column in np.ndindex(block, block)
        )
        images = np.reshape(total, (-1, side * side)) / np.float32(255 * block**2)
        return Split(images, read(f"{prefix}-labels-idx1", 8).astype("int32"))

    x, y = read_split("train")
    return Splits(Split(x[:50_000], y[:50_000]), Split(x[50_000:], y[50_000:]), read_split("t10k"))


def fashion_mnist_bytes() -> Splits:
    """14 × 14 images, left at 0 to 255."""
    return Splits(*(Split(255 * split.x, split.y) for split in fashion_mnist(14)))


def fashion_mnist_mosaic() -> Splits:
    """Sixteen images side by side, as a function from a pixel's place to its brightness."""
    picture = fashion_mnist().train.x[:16].reshape(4, 4, 28, 28).swapaxes(1, 2)
    axis = np.linspace(-1, 1, 112, dtype="float32")
    places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    return shuffle_and_split(places, picture.reshape(-1, 1), held_out=1500)


def _wordnet_entries(part_of_speech: str) -> list[tuple[int, str]]:
    """The category number and the gloss of every entry."""
    path = _require_file(WORDNET_FOLDER / f"data.{part_of_speech}", "wordnet-base")
    return [
        (int(line.split(maxsplit=2)[1]), line.partition("|")[2].strip().lower())
        for line in path.read_text(encoding="utf-8").splitlines()
        if not line.startswith(" ")  # The licence at the top is indented.
    ]


def gloss_characters(part_of_speech: str, context: int = CONTEXT) -> Splits:
    text = " ".join(gloss for _, gloss in _wordnet_entries(part_of_speech))
    code_of_byte = np.zeros(256, "int32")
    code_of_byte[list(ALPHABET.encode())] = np.arange(1, CHARACTERS)
    return windows(code_of_byte[np.frombuffer(text.encode(), np.uint8)], context, held_out=2000)


def windows(codes: np.ndarray, context: int, held_out: int) -> Splits:
    """Windows that do not overlap. The target is each next code."""
    rows = codes[: len(codes) // (context + 1) * (context + 1)].reshape(-1, context + 1)
    return shuffle_and_split(rows[:, :-1], rows[:, 1:], held_out)


def noun_definitions(held_out: int) -> Splits:
    """The definitions of nouns as strings, with categories such as animal or artifact."""
    entries = _wordnet_entries("noun")
    definitions = np.array([gloss.partition('; "')[0] for _, gloss in entries], dtype=object)
    categories = np.array([number - FIRST_NOUN_CATEGORY for number, _ in entries], "int32")
    return shuffle_and_split(definitions, categories, held_out)


def noun_words(vocabulary: int = VOCABULARY, length: int = DEFINITION_WORDS) -> Splits:
    """The definitions of nouns as word codes, with a vocabulary from the training split."""
    splits = noun_definitions(held_out=8000)
    find_words = re.compile(r"[a-z]+|\d+").findall
    counts = Counter(word for text in splits.train.x for word in find_words(text))
    code_of = {word: code for code, (word, _) in enumerate(counts.most_common(vocabulary - 2), 2)}

    def encode(split: Split) -> Split:
        codes = np.zeros((len(split.x), length), "int32")
        for row, text in zip(codes, split.x, strict=True):
            words = find_words(text)[:length]
            row[: len(words)] = [code_of.get(word, 1) for word in words]
        return Split(codes, split.y)

    return Splits(*map(encode, splits))


def _of_plotnine(name: str) -> Any:
    folder = require_module("plotnine", "plotnine") / "data"
    return importlib.import_module("pandas").read_csv(folder / f"{name}.csv").dropna()


def diamonds() -> Splits:
    """Nine columns in their own units, and the price in dollars (326 to 18,823)."""
    # A few rows give a length of 0 or of several centimetres. One such slip in the test split would
    # decide its squared error.
    rows = _of_plotnine("diamonds").query("2 < x < 12 and 2 < y < 12 and 2 < z < 12")
    grades = (rows[name].map(grades.index) for name, grades in DIAMOND_GRADES.items())
    x = np.column_stack([rows[["carat", "depth", "table", "x", "y", "z"]], *grades])
    return shuffle_and_split(x.astype("float32"), rows[["price"]].to_numpy("float32"), 8000)


def small_table(name: str) -> Split:
    """A table of scikit-learn's or plotnine's. Numbers and two classes come as a column."""
    if name in TARGETS:
        import pandas

        y = (rows := _of_plotnine(name)).pop(TARGETS[name]).to_numpy("float64")
        kinds = rows.select_dtypes(exclude="number").nunique()
        x = pandas.get_dummies(rows.drop(columns=kinds.index[kinds > 50]))
        return Split(x.to_numpy("float64"), y[:, None])
    require_module("sklearn", "scikit-learn")
    x, y = getattr(importlib.import_module("sklearn.datasets"), f"load_{name}")(return_X_y=True)
    return Split(x, y if name in ("wine", "digits") else y[:, None])


def digits() -> Splits:
    """1,797 images of 8 × 8 pixels in [0, 1]."""
    x, y = small_table("digits")
    return shuffle_and_split((x / 16).astype("float32"), y.astype("int32"), held_out=450)


def smooth_surface() -> Splits:
    """sin 3u · cos 2v without noise: a 20 × 20 grid to train on, random points to judge by."""
    axis = np.linspace(-1, 1, 20)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    validation, test = np.random.default_rng(0).uniform(-1, 1, (2, 2000, 2))

    def sample(points: np.ndarray) -> Split:
        heights = np.sin(3 * points[:, :1]) * np.cos(2 * points[:, 1:])
        return Split(points.astype("float32"), heights.astype("float32"))

    return Splits(sample(grid), sample(validation), sample(test))


def friedman() -> Splits:
    """Friedman's first function of five numbers in [0, 1] (1991), without noise, over ten."""
    x = np.random.default_rng(1).random((24_000, 5), "float32")
    a, b, c, d, e = x.T
    y = np.sin(np.pi * a * b) + 2 * (c - 0.5) ** 2 + d + e / 2
    return shuffle_and_split(x, y[:, None], held_out=2000)


def poisson_sources() -> Splits:
    """Points of the unit square, and −Δu there for u = sin πx · sin 2πy / 5π²."""
    points = np.random.default_rng(1).random((24_000, 2), "float32")
    sources = np.sin(np.pi * points[:, :1]) * np.sin(2 * np.pi * points[:, 1:])
    return shuffle_and_split(points, sources, held_out=2000)
