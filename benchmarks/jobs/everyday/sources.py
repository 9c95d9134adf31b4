"""The data of the random jobs."""

import functools
from dataclasses import dataclass

import numpy as np

from benchmarks import data
from benchmarks.data import Split

MADE_UP = "curve", "two classes", "clusters"
MADE_UP_ROWS, TEST_ROWS = 54_000, 4000
_CLASSES = {"wine": 178, "breast_cancer": 569, "digits": 1797, "fashion": 70_000, "words": 82_115}
_CLASSES |= {"two classes": MADE_UP_ROWS, "clusters": MADE_UP_ROWS}
_NUMBERS = {"mpg": 234, "penguins": 333, "midwest": 437, "diabetes": 442, "txhousing": 7126}
# The rows that each source has.
SOURCES = _CLASSES | _NUMBERS | {"diamonds": 53_914, "curve": MADE_UP_ROWS}


@dataclass(frozen=True)
class Examples:
    """Random rows of a source. A third of it, and at most TEST_ROWS, is kept for the test.

    Attributes:
        rows: Those for training.
        noise: That of a made-up curve, or of the curve that is cut into two classes.
    """

    number: int
    source: str
    rows: int = 16_000
    inputs: str = "standard"
    target_scale: float = 1.0
    positives: float = 0.5
    noise: float = 0.0

    @property
    def has_classes(self) -> bool:
        return self.source in _CLASSES

    @property
    def most_rows(self) -> int:
        return SOURCES[self.source] - min(TEST_ROWS, SOURCES[self.source] // 3)

    def __str__(self) -> str:
        words = [f"{self.rows:,} rows of {self.source}"]
        words += [f"{self.inputs} inputs"] * (self.source != "words")
        words += [f"noise {self.noise:g}"] * (self.source in ("curve", "two classes"))
        words += [f"targets × {self.target_scale:g}"] * (not self.has_classes)
        return ", ".join(words + [f"{self.positives:.1%} positive"] * (self.positives != 0.5))

    def splits(self) -> tuple[Split, Split]:
        generator = np.random.default_rng([self.number, 1])
        x, y = self._made_up(generator) if self.source in MADE_UP else _real(self.source)
        x = x if self.source == "words" else _rescaled(x, self.inputs, generator)
        if not self.has_classes:
            offset = 0 if self.target_scale == 1 else 2
            y = ((y - y.mean()) / y.std() + offset) * self.target_scale
        x, y = x.astype("float32"), y.astype("float32" if y.ndim == 2 else "int32")
        train, test = np.split(generator.permutation(len(y)), [self.most_rows])
        return Split(x[train], y[train]).first(self.rows), Split(x[test], y[test])

    def _made_up(self, generator: np.random.Generator) -> Split:
        rows, columns = MADE_UP_ROWS, generator.choice([4, 10, 20, 50])
        x = generator.normal(size=(rows, columns))
        if self.source == "clusters":
            centers = generator.normal(size=(generator.choice([3, 10]), 3, columns))
            y = generator.integers(len(centers), size=rows)
            return Split(x + 3 / columns**0.5 * centers[y, generator.integers(3, size=rows)], y)
        hidden = np.tanh(x @ generator.normal(size=(columns, 8)) * 1.5 / columns**0.5 + 0.3)
        signal = hidden @ generator.normal(size=(8, 1))
        y = signal / signal.std() + self.noise * generator.normal(size=(rows, 1))
        return Split(x, y if self.source == "curve" else y > np.quantile(y, 1 - self.positives))


@functools.cache
def _real(source: str) -> Split:
    large = {"diamonds": data.diamonds, "words": data.noun_words}
    if load := (large | {"fashion": lambda: data.fashion_mnist(7)}).get(source):
        return Split(*map(np.concatenate, zip(*load(), strict=True)))
    return data.small_table(source)


def _rescaled(x: np.ndarray, inputs: str, generator: np.random.Generator) -> np.ndarray:
    if inputs in ("unit", "bytes"):
        unit = (x - x.min(0)) / np.maximum(np.ptp(x, axis=0), 1e-9)
        return unit if inputs == "unit" else 255 * unit
    x = (x - x.mean(0)) / np.maximum(x.std(0), 0.05 * x.std())
    if inputs == "mixed":
        columns = x.shape[1]
        return (x + generator.uniform(0, 3, columns)) * 10 ** generator.uniform(-1, 2, columns)
    return x if inputs == "standard" else 0.03 * x
