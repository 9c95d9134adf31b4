"""Whole jobs. Each has its recipe's network, data, batch and length, and takes minutes at most."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from benchmarks.contenders import (
    ADA_ADAM,
    ADA_SOAP,
    RECIPE,
    SCHEDULED_ADAMW,
    TUNED_MUON,
    TUNED_SOAP,
)
from benchmarks.job import Job, Run, Trial
from benchmarks.jobs.fit import Fit
from benchmarks.jobs.whole import scripts

TF, JAX = "tensorflow", "jax"
ERROR, LOSS = "Error, %", "Loss"
TARGETS = RECIPE, SCHEDULED_ADAMW
CONTENDERS = *TARGETS, ADA_ADAM, ADA_SOAP
# These run on the transformers, at the full length only.
MATRIX_PEERS, TRANSFORMERS = (TUNED_SOAP, TUNED_MUON), ("nanogpt", "glosses")


class Recipe(NamedTuple):
    """A script, and its full length. Under `EarlyStopping` that is the longest published run's."""

    write: Callable[[int], Fit]
    epochs: int
    figure: str
    published: str
    description: str

    def train(self, trial: Trial) -> Run:
        return self.write(trial.contender.epochs or self.epochs).run(trial)


def _mnist_1d(network: str, published: str) -> Recipe:
    write = partial(scripts.mnist_1d, network)
    return Recipe(write, 150, ERROR, published, f"MNIST-1D, {network.upper()}")


# Each has its backend, its seeds, and a guess of AdamW's best rate.
# fmt: off
_ROWS = {
    "nanogpt": (JAX, 1, 3e-3, Recipe(scripts.nanogpt, 8, LOSS, "1.88", "nanoGPT's run for CPUs")),
    "california": (JAX, 3, 3e-3, Recipe(scripts.california, 107, "RMSE", "0.4985 ± 0.003",
        "California housing, tuned MLP")),
    "mnist1d_mlp": (JAX, 3, 3e-2, _mnist_1d("mlp", "32")),
    "fashion_mlp": (JAX, 2, 3e-3, Recipe(scripts.fashion_mlp, 10, ERROR, "",
        "TensorFlow's Fashion-MNIST tutorial")),
    "resnet": (TF, 1, 1e-2, Recipe(scripts.resnet, 6, ERROR, "", "ResNet-8, augmented CIFAR-10")),
    "minilm": (JAX, 1, 3e-4, Recipe(scripts.fine_tuning, 3, ERROR, "", "MiniLM, 2,048 texts")),
    "glosses": (JAX, 1, 1e-2, Recipe(scripts.glosses, 8, LOSS, "", "A transformer on WordNet")),
    "adult": (JAX, 1, 3e-4, Recipe(scripts.adult, 47, ERROR, "14.78 ± 0.19", "Adult, tuned MLP")),
    "mnist1d_cnn": (JAX, 3, 3e-2, _mnist_1d("cnn", "6")),
    "mnist1d_gru": (JAX, 3, 3e-2, _mnist_1d("gru", "9")),
    "fashion_convnet": (TF, 1, 1e-2, Recipe(scripts.fashion_convnet, 15, ERROR, "",
        "Keras's simple convnet, Fashion-MNIST")),
}
# fmt: on
SET_ASIDE = "glosses", "adult", "mnist1d_cnn", "mnist1d_gru", "fashion_convnet"
RECIPES = {name: recipe for name, (*_, recipe) in _ROWS.items()}


def _job(name: str, backend: str, seeds: int, guess: float, recipe: Recipe) -> Job:
    contenders = CONTENDERS + (MATRIX_PEERS if name in TRANSFORMERS else ())
    job = Job(name, recipe.description, recipe.train, contenders, backend, name in SET_ASIDE)
    return replace(job, seeds=range(seeds), guess=guess, tunes_on_all_seeds=seeds > 2)


JOBS = [_job(name, *row) for name, row in _ROWS.items()]
