"""Random jobs. A job's number decides everything about it but its weights and its batches."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import keras
import numpy as np

from benchmarks.contenders import ADA_ADAM, ADA_SOAP, ADAM, CONTROL, WITH_RATES
from benchmarks.data import Split
from benchmarks.job import Job
from benchmarks.jobs.everyday.networks import Network
from benchmarks.jobs.everyday.sources import SOURCES, Examples
from benchmarks.jobs.fit import Fit, balanced, scripted, stopped

DEVELOPMENT = range(5000, 5300)
FRESH = range(6000, 6100)

# A script of "steps" is short, on plenty of data, and may be awkward in every way. The others are
# of the kinds that tutorials write, on any source.
SCRIPTS = "steps", "epochs", "epochs", "second fit", "early stopping", "whole batch"
PLENTIFUL = ["curve", "diamonds", "two classes", "two classes", "clusters", "fashion"]
# A run is drawn again if it has more steps, or more multiply-adds in its forward passes.
MOST_STEPS, BUDGET, BUDGET_OF_STEPS = 16_000, 2e10, 4e9

T = TypeVar("T")


class _Dice:
    def __init__(self, number: int) -> None:
        self._generator = np.random.default_rng(number)

    def one_of(self, *options: T) -> T:
        return options[self._generator.integers(len(options))]

    def between(self, least: int, most: int) -> int:
        return round(math.exp(self._generator.uniform(math.log(least), math.log(most))))


@dataclass(frozen=True)
class Draw:
    """A random job. A second `fit` has half the epochs of the first."""

    script: str
    examples: Examples
    loss: str
    weighted: bool
    network: Network
    batch_size: int
    epochs: int = 10
    steps_per_epoch: int | None = None
    ordered: bool = False
    patience: int = 0
    restores: bool = False

    @classmethod
    def numbered(cls, number: int) -> "Draw":
        one_of = (dice := _Dice(number)).one_of
        script = one_of(*SCRIPTS)
        pool = {"steps": PLENTIFUL, "whole batch": ["curve"] * len(SOURCES)}.get(script, [])
        source = one_of(*pool, *[*SOURCES, "words", "fashion"] * (script != "steps"))
        examples = Examples(number, source, noise=one_of(0.0, 0.0, 0.03, 0.2, 0.5))
        if source == "two classes":
            examples = replace(examples, positives=one_of(0.5, 0.1, 0.02, 0.005))
        if script == "steps":
            inputs = one_of("standard", "standard", "unit", "bytes", "mixed", "small")
            scale = one_of(1.0, 1.0, 0.01, 30.0, 3000.0)
        else:
            inputs, scale = one_of("standard", "standard", "unit"), one_of(1.0, 1.0, 1.0, 30.0)
            rows = one_of(200, 500, 1000, *(2000, 5000, 20_000, 50_000) * (script != "whole batch"))
            examples = replace(examples, rows=min(rows, examples.most_rows))
        examples = replace(examples, inputs=inputs, target_scale=scale)
        of_classes, of_numbers = ("probabilities", "logits"), ("mse", "mse", "mae", "huber")
        loss = one_of(*of_classes if examples.has_classes else of_numbers)
        weighted = one_of(True, False) and source == "two classes"
        while True:
            draw = cls(script, examples, loss, weighted, *_network_and_batch(dice, script, source))
            if (draw := draw._with_length(dice)).is_affordable():
                return draw

    def _with_length(self, dice: _Dice) -> "Draw":
        if self.script == "steps":
            ordered = dice.one_of(*[False] * 7, True)
            return replace(self, steps_per_epoch=dice.between(10, 300), ordered=ordered)
        if self.script == "whole batch":
            batch_size = math.ceil(self.examples.rows / dice.one_of(1, 1, 2, 3))
            return replace(self, batch_size=batch_size, epochs=dice.between(100, 2000))
        if self.script == "early stopping":
            epochs, restores = dice.one_of(50, 100, 200), dice.one_of(True, False)
            return replace(self, epochs=epochs, patience=dice.between(2, 10), restores=restores)
        return replace(self, epochs=dice.between(10, 200))

    def is_affordable(self) -> bool:
        steps = self.epochs * (self.steps_per_epoch or self.examples.rows / self.batch_size)
        budget = BUDGET_OF_STEPS if self.script == "steps" else BUDGET
        return steps <= MOST_STEPS and steps * self.batch_size * self.network.cost <= budget

    def __str__(self) -> str:
        words = [str(self.examples), self.loss, *["class weights"] * self.weighted]
        words += ["sorted by target"] * self.ordered + [f"{self.network}, batch {self.batch_size}"]
        words += [f"{self.epochs} epochs of {self.steps_per_epoch or 'one pass'}"]
        words += [f"patience {self.patience}"] * bool(self.patience) + ["restored"] * self.restores
        return f"{self.script}: {', '.join(words)}"

    def write(self) -> Fit:
        train, test = self.examples.splits()
        outputs = 1 if train.y.ndim == 2 else int(max(train.y.max(), test.y.max())) + 1
        last = None if self.loss != "probabilities" else "sigmoid" if outputs == 1 else "softmax"
        model, length = self.network.build(train.x.shape[1], outputs, last), self.steps_per_epoch
        script = Fit(model, self._loss(outputs), train, test, self.epochs, self.batch_size, length)
        script.class_weight = balanced(train.y) if self.weighted else None
        script.more_epochs = self.epochs // 2 * (self.script == "second fit")
        if self.ordered and length:  # A pass for each epoch.
            rows = np.arange(length * self.batch_size) % len(train.y)
            rows = rows[np.argsort(train.y[rows].reshape(-1), kind="stable")]
            script.train, script.shuffle = Split(train.x[rows], train.y[rows]), False
        if self.patience:
            script.train = train.first(kept := len(train.y) * 4 // 5)
            script.validation = Split(train.x[kept:], train.y[kept:])
            stopped(script, self.patience, self.restores)
        return script

    @functools.cache  # noqa: B019
    def constant_loss(self) -> float:
        """The test loss of the best answer that ignores the inputs."""
        y = (script := self.write()).test.y
        if not self.examples.has_classes:
            return min(script.loss_of(y, np.full_like(y, c)) for c in (y.mean(), np.median(y)))
        shares = np.bincount(y.reshape(-1).astype(int), script.weights_of(y)) / len(y)
        return float(-sum(s * math.log(s / shares.sum()) for s in shares if s > 0))

    def _loss(self, outputs: int) -> Any:
        losses = keras.losses
        kind = losses.BinaryCrossentropy if outputs == 1 else losses.SparseCategoricalCrossentropy
        return kind(from_logits=self.loss == "logits") if self.examples.has_classes else self.loss


def _network_and_batch(dice: _Dice, script: str, source: str) -> tuple[Network, int]:
    one_of, is_awkward = dice.one_of, script == "steps"
    depth = one_of(0, 1, 1, 2, 2, 2, 3, 3, 4, *(6, 8) * is_awkward)
    shapes = {
        "dense": (depth, one_of(8, 16, 32, 64, 64, 128, 256)),
        "convolution": (one_of(1, 2, 3, 4), one_of(8, 16, 32)),
        "attention": (one_of(1, 1, 2, 3), one_of(16, 32)),
        "residual": (one_of(4, 8, 12, 24, 48), one_of(16, 32, 64)),
        "embedding": (one_of(0, 0, 1), one_of(16, 32, 64)),
    }
    others = ("convolution", "attention", "residual") * is_awkward
    others += ("convolution",) * (source in ("digits", "fashion"))
    kind = "embedding" if source == "words" else one_of(*["dense"] * 4, *others)
    network = Network(
        *shapes[kind],
        activation=one_of(*["relu"] * 5, "gelu", "tanh", "elu", "silu", "sigmoid"),
        normalization=one_of(None, "batch", *(None, None, "layer") * (script != "early stopping")),
        dropout=one_of(0.0, 0.0, 0.0, 0.1, 0.3, 0.5),
        l2=one_of(*[0.0] * 6, 1e-4, 1e-2),
        initializer=one_of("glorot_uniform", "glorot_uniform", "he_normal", "random_normal"),
        kind=kind,
        unit=one_of(*[1.0] * 8, 0.02, 50.0) if is_awkward else 1.0,
    )
    return network, one_of(*(4, 8) * is_awkward, 16, 32, 32, 32, 64, 128, 256)


def job(number: int) -> Job:
    """Even numbers run on TensorFlow, unless they have more epochs than it starts in seconds."""
    draw = Draw.numbered(number)
    return Job(
        str(number),
        str(draw),
        scripted(draw.write),
        (ADAM, ADA_ADAM, ADA_SOAP, *WITH_RATES, CONTROL),
        "jax" if number % 2 or draw.epochs > 200 else "tensorflow",
        set_aside=number not in DEVELOPMENT,
        constant_loss=draw.constant_loss,
    )
