"""Small tasks on which the rate of every peer is tuned."""

from collections.abc import Callable
from functools import partial
from typing import Any

import keras

from benchmarks import contenders as c
from benchmarks import data
from benchmarks.job import Job
from benchmarks.jobs import models, transformer
from benchmarks.jobs.task import Task

CONTENDERS = (
    *(c.TUNED_ADAM, c.ADA_ADAM, c.ADA_SGD, c.ADAM, c.PRODIGY, c.SCHEDULE_FREE, c.TUNED_SGD),
    *(c.ADA_SOAP, c.TUNED_SOAP, c.TUNED_MUON),
)
FASHION, SMALL_FASHION = data.fashion_mnist, partial(data.fashion_mnist, 14)
# The task, the guesses of the best rates of Adam and SGD, and the description.
Rows = dict[str, tuple[Task, float, float, str]]


def _mlp(*widths: int, **options: Any) -> Callable[[], keras.Model]:
    return partial(models.mlp, *widths, **options)


def _glosses(part_of_speech: str) -> Callable[[], data.Splits]:
    return partial(data.gloss_characters, part_of_speech)


_POST_NORM = partial(transformer.language_model, 4, 48, 4, post_norm=True)
# fmt: off
_DEVELOPMENT: Rows = {
    "softmax": (Task(FASHION, _mlp(784, 10), 128, 2000), 1e-2, 0.1,
        "Softmax regression, Fashion-MNIST"),
    "mlp_long": (Task(SMALL_FASHION, _mlp(196, 64, 32, 10), 32, 20_000), 3e-3, 3e-2,
        "MLP 64-32, Fashion-MNIST at 14 × 14"),
    "mlp_large_batch": (Task(SMALL_FASHION, _mlp(196, 128, 64, 10), 1000, 500), 1e-2, 0.1,
        "MLP 128-64, Fashion-MNIST at 14 × 14"),
    "embeddings": (Task(data.noun_words, models.bag_of_words, 64, 3000), 1e-2, 1.0,
        "Bag of word embeddings, categories of WordNet's nouns"),
    "tabular": (Task(data.diamonds, _mlp(9, 64, 64, 1), 64, 5000), 3e-2, 1e-7,
        "MLP 64-64, prices of diamonds, nothing scaled"),
    "smooth_fit": (Task(data.smooth_surface, _mlp(2, 32, 32, 1, activation="tanh"), 400, 3000),
        3e-2, 0.1, "Tanh MLP 32-32, a smooth surface, full batch"),
    "deep_plain": (Task(SMALL_FASHION, _mlp(196, *[48] * 24, 10, initializer="he_normal"), 32,
        1500), 1e-3, 3e-3, "MLP of 24 layers of 48, not normalized, Fashion-MNIST at 14 × 14"),
    "post_norm": (Task(_glosses("adj"), _POST_NORM, 4, 600), 3e-3, 3e-2,
        "Character transformer without pre-norm, glosses of WordNet's adjectives"),
    "sines": (Task(data.fashion_mnist_mosaic, models.sine_network, 128, 1500), 1e-3, 3e-3,
        "SIREN 64-64-64, a picture from its coordinates"),
    "raw_pixels": (Task(data.fashion_mnist_bytes, _mlp(196, 512, 512, 10), 32, 600), 1e-2, 3e-4,
        "MLP 512-512, Fashion-MNIST at 14 × 14 left at 0 to 255"),
    "noiseless": (Task(data.friedman, _mlp(5, 48, 48, 1, activation="gelu"), 32, 3000), 1e-2, 0.1,
        "GELU MLP 48-48, Friedman's function without noise, in mini-batches"),
}
_SET_ASIDE: Rows = {
    "digits_dropout": (Task(data.digits, _mlp(64, 128, 64, 10, dropout=0.3), 8, 3000), 3e-3, 3e-2,
        "MLP 128-64 with dropout, handwritten digits"),
    "wide": (Task(SMALL_FASHION, _mlp(196, *[320] * 5, 10), 8, 800), 1e-3, 1e-2,
        "MLP of 5 layers of 320, Fashion-MNIST at 14 × 14"),
    "deep_tanh": (Task(SMALL_FASHION, _mlp(196, *[96] * 12, 10, activation="tanh"), 16, 1500),
        1e-3, 1e-2, "Tanh MLP of 12 layers of 96, Fashion-MNIST at 14 × 14"),
    "poisson": (Task(data.poisson_sources, models.NegativeLaplacian, 64, 2000), 1e-2, 0.1,
        "Physics-informed tanh MLP 32-32, Poisson's equation on a square"),
    "lstm": (Task(SMALL_FASHION, models.lstm_on_rows, 32, 1000), 1e-2, 0.1,
        "LSTM over the rows of Fashion-MNIST at 14 × 14"),
    "residual": (Task(SMALL_FASHION, models.residual_mlp, 32, 1000), 3e-3, 3e-2,
        "Residual MLP of 4 blocks with LayerNorm, Fashion-MNIST at 14 × 14"),
}
# fmt: on

JOBS = [
    Job(
        name,
        f"{description}, {task.steps:,} steps of {task.batch_size:,}",
        task,
        CONTENDERS,
        set_aside=name in _SET_ASIDE,
        guess=guess,
        sgd_guess=sgd_guess,
    )
    for name, (task, guess, sgd_guess, description) in (_DEVELOPMENT | _SET_ASIDE).items()
]
