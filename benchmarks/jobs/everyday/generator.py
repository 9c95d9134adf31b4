"""Random jobs. A job's number decides everything about it but its weights and its batches."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import keras
import numpy as np

from benchmarks import data
from benchmarks.contenders import ADA_ADAM, ADA_SOAP, ADAM, CONTROL, PRODIGY
from benchmarks.data import Split
from benchmarks.job import Job
from benchmarks.jobs.everyday.networks import Network
from benchmarks.jobs.fit import CHECKS, Fit, balanced, scripted

DEVELOPMENT = range(2000, 2120)
FRESH = range(4000, 4130)

ROWS, VALIDATION_ROWS = 20_000, 4000
# Multiply-adds in all forward passes of a run. It keeps a job to seconds.
BUDGET = 4e9

T = TypeVar("T")


@dataclass(frozen=True)
class Draw:
    number: int
    source: str
    loss: str
    inputs: str
    target_scale: float
    positives: float
    weighted: bool
    network: Network
    batch_size: int
    steps: int
    ordered: bool

    @classmethod
    def numbered(cls, number: int) -> "Draw":
        generator = np.random.default_rng(number)

        def one_of(*options: T) -> T:
            return options[generator.integers(len(options))]

        source = one_of("curve", "curve", "diamonds", "two classes", "two classes", "clusters")
        source = one_of(source, source, source, one_of("digits", "fashion"))
        is_regression = source in ("curve", "diamonds")
        losses = ("mse", "mse", "mae", "huber") if is_regression else ("probabilities", "logits")
        depth, width = one_of(0, 1, 1, 2, 2, 2, 3, 3, 4, 6, 8), one_of(8, 16, 32, 64, 64, 128, 256)
        batch_size = one_of(4, 8, 16, 32, 32, 32, 64, 128, 256)
        steps = math.exp(generator.uniform(math.log(200), math.log(3000)))
        loss = one_of(*losses)
        inputs = one_of("standard", "standard", "unit", "bytes", "mixed", "small")
        target_scale = one_of(1.0, 1.0, 0.01, 30.0, 3000.0) if is_regression else 1.0
        positives = one_of(0.5, 0.1, 0.02, 0.005) if source == "two classes" else 0.5
        weighted = one_of(True, False) and source == "two classes"
        network = Network(
            depth=depth,
            width=width,
            activation=one_of("relu", "relu", "relu", "gelu", "tanh", "elu", "silu", "sigmoid"),
            normalization=one_of(None, None, None, "batch", "layer"),
            dropout=one_of(0.0, 0.0, 0.1, 0.3, 0.5),
            l2=one_of(0.0, 0.0, 0.0, 1e-4, 1e-2),
            initializer=one_of("glorot_uniform", "glorot_uniform", "he_normal", "random_normal"),
        )
        shapes = {
            "dense": (depth, width),
            "convolution": (one_of(1, 2, 3, 4), one_of(8, 16, 32)),
            "attention": (one_of(1, 1, 2, 3), one_of(16, 32)),
            "residual": (one_of(4, 8, 12, 24, 48), one_of(16, 32, 64)),
        }
        kind = one_of("dense", "dense", "dense", *shapes)
        unit, ordered = one_of(*[1.0] * 8, 0.02, 50.0), one_of(*[False] * 7, True)
        depth, width = shapes[kind]
        network = replace(network, kind=kind, depth=depth, width=width, unit=unit)
        affordable = BUDGET / (batch_size * network.cost)
        steps = CHECKS * round(max(min(steps, affordable), 100) / CHECKS)
        data_settings = source, loss, inputs, target_scale, positives, weighted
        return cls(number, *data_settings, network, batch_size, steps, ordered)

    def __str__(self) -> str:
        words = [f"{self.source}, {self.inputs} inputs, {self.loss}"]
        words += [f"targets × {self.target_scale:g}"] * (self.target_scale != 1)
        words += [f"{self.positives:.1%} positive"] * (self.positives != 0.5)
        words += ["class weights"] * self.weighted
        words += ["sorted by target"] * self.ordered
        words += [str(self.network), f"batch {self.batch_size}", f"{self.steps} steps"]
        return ", ".join(words)

    def write(self) -> Fit:
        train, validation = self._splits()
        classes = 1 if train.y.ndim == 2 else int(train.y.max()) + 1
        last = None if self.loss != "probabilities" else "sigmoid" if classes == 1 else "softmax"
        class_weight = balanced(train.y) if self.weighted else None
        if self.ordered:  # A pass for each epoch, so that a check never ends within a class.
            rows = np.arange(self.steps // CHECKS * self.batch_size) % len(train.y)
            rows = rows[np.argsort(train.y[rows].reshape(-1), kind="stable")]
            train = Split(train.x[rows], train.y[rows])
        return Fit(
            self.network.build(train.x.shape[1], classes, last),
            self._loss(classes),
            train,
            validation,
            epochs=CHECKS,
            batch_size=self.batch_size,
            steps_per_epoch=self.steps // CHECKS,
            class_weight=class_weight,
            shuffle=not self.ordered,
        )

    @functools.cache  # noqa: B019
    def constant_loss(self) -> float:
        """The validation loss of the best answer that ignores the inputs."""
        script = self.write()
        y, weights = script.validation.y, script.weights_of(script.validation.y)
        if self.loss not in ("probabilities", "logits"):
            return min(script.judge(np.full_like(y, c)) for c in (y.mean(), np.median(y)))
        shares = np.bincount(y.reshape(-1).astype(int), weights) / len(y)
        return float(-sum(s * math.log(s / shares.sum()) for s in shares if s > 0))

    def _splits(self) -> tuple[Split, Split]:
        generator = np.random.default_rng([self.number, 1])
        x, y = _examples(self.source, self.positives, generator)
        x = _rescaled(x, self.inputs, generator).astype("float32")
        if self.source in ("curve", "diamonds"):
            offset = 0 if self.target_scale == 1 else 2
            y = ((y - y.mean()) / y.std() + offset) * self.target_scale
        y = y.astype("float32" if y.ndim == 2 else "int32")
        held_out = min(VALIDATION_ROWS, len(y) // 3)
        return Split(x[held_out:], y[held_out:]), Split(x[:held_out], y[:held_out])

    def _loss(self, outputs: int) -> Any:
        if self.loss not in ("probabilities", "logits"):
            return self.loss
        losses = keras.losses
        kind = losses.BinaryCrossentropy if outputs == 1 else losses.SparseCategoricalCrossentropy
        return kind(from_logits=self.loss == "logits")


def job(number: int) -> Job:
    """Even numbers run on TensorFlow and odd ones on JAX."""
    draw, on_jax = Draw.numbered(number), number % 2
    return Job(
        str(number),
        str(draw),
        scripted(draw.write),
        (ADAM, ADA_ADAM, ADA_SOAP, CONTROL, *[PRODIGY] * on_jax),
        "jax" if on_jax else "tensorflow",
        set_aside=number not in DEVELOPMENT,
        constant_loss=draw.constant_loss,
    )


@functools.cache
def _real(source: str) -> Split:
    splits = {
        "diamonds": data.diamonds,
        "digits": data.digits,
        "fashion": lambda: data.fashion_mnist(7),
    }[source]()
    x, y = (np.concatenate(arrays)[:ROWS] for arrays in zip(*splits, strict=True))
    return Split(x, y)


def _examples(source: str, positives: float, generator: np.random.Generator) -> Split:
    if source in ("diamonds", "digits", "fashion"):
        return _real(source)
    columns = generator.choice([4, 10, 20, 50])
    x = generator.normal(size=(ROWS, columns))
    if source == "clusters":
        centers = generator.normal(size=(generator.choice([3, 10]), 3, columns))
        y = generator.integers(len(centers), size=ROWS)
        return Split(x + 3 / columns**0.5 * centers[y, generator.integers(3, size=ROWS)], y)
    hidden = np.tanh(x @ generator.normal(size=(columns, 8)) * 1.5 / columns**0.5 + 0.3)
    signal = hidden @ generator.normal(size=(8, 1))
    y = signal / signal.std() + generator.choice([0.03, 0.2, 0.5]) * generator.normal(
        size=(ROWS, 1)
    )
    return Split(x, y if source == "curve" else y > np.quantile(y, 1 - positives))


def _rescaled(x: np.ndarray, inputs: str, generator: np.random.Generator) -> np.ndarray:
    if inputs in ("unit", "bytes"):
        unit = (x - x.min(0)) / np.maximum(np.ptp(x, axis=0), 1e-9)
        return unit if inputs == "unit" else 255 * unit
    x = (x - x.mean(0)) / np.maximum(x.std(0), 0.05 * x.std())
    if inputs == "mixed":
        columns = x.shape[1]
        return (x + generator.uniform(0, 3, columns)) * 10 ** generator.uniform(-1, 2, columns)
    return x if inputs == "standard" else 0.03 * x
