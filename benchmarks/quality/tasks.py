"""The tasks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import keras

from benchmarks import data, minilm
from benchmarks.quality import models


@dataclass(frozen=True)
class Task:
    """A model, its data and the length of its run.

    Attributes:
        regression: The loss is the mean squared error if true, else the cross-entropy.
        set_aside: No constant of our optimizers may be chosen on this task. It only confirms.
        adam_guess: The middle of the first grid of Adam and Schedule-Free. The grid extends
            itself, so a poor guess only costs time.
        sgd_guess: The same for SGD.
    """

    name: str
    description: str
    load_data: Callable[[], data.Splits]
    build_model: Callable[[], keras.Model]
    batch_size: int
    steps: int
    regression: bool = False
    set_aside: bool = False
    adam_guess: float = 1e-2
    sgd_guess: float = 1e-1

    def make_loss(self) -> keras.losses.Loss:
        if self.regression:
            return keras.losses.MeanSquaredError()
        return keras.losses.SparseCategoricalCrossentropy(from_logits=True)


DEVELOPMENT = (
    Task(
        "softmax",
        "Softmax regression, Fashion-MNIST",
        data.fashion_mnist,
        partial(models.mlp, 784, 10),
        batch_size=128,
        steps=2000,
    ),
    Task(
        "mlp_long",
        "MLP 64-32, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        partial(models.mlp, 196, 64, 32, 10),
        batch_size=32,
        steps=20_000,
        adam_guess=3e-3,
        sgd_guess=3e-2,
    ),
    Task(
        "mlp_large_batch",
        "MLP 128-64, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        partial(models.mlp, 196, 128, 64, 10),
        batch_size=1000,
        steps=500,
    ),
    Task(
        "autoencoder",
        "Autoencoder 64-16-64, Fashion-MNIST at 14 × 14",
        data.fashion_mnist_reconstruction,
        models.autoencoder,
        batch_size=128,
        steps=1000,
        regression=True,
        sgd_guess=10.0,
    ),
    Task(
        "transformer",
        "Character transformer, glosses of WordNet's nouns",
        partial(data.gloss_characters, "noun"),
        models.transformer,
        batch_size=16,
        steps=1000,
    ),
    Task(
        "embeddings",
        "Bag of word embeddings, categories of WordNet's nouns",
        data.noun_words,
        models.bag_of_words,
        batch_size=64,
        steps=3000,
        sgd_guess=1.0,
    ),
    Task(
        "tabular",
        "MLP 64-64, prices of diamonds, nothing scaled",
        data.diamonds,
        partial(models.mlp, 9, 64, 64, 1),
        batch_size=64,
        steps=5000,
        regression=True,
        adam_guess=3e-2,
        sgd_guess=1e-7,
    ),
    Task(
        "smooth_fit",
        "Tanh MLP 32-32, a smooth surface, full batch",
        data.smooth_surface,
        partial(models.mlp, 2, 32, 32, 1, activation="tanh"),
        batch_size=400,
        steps=3000,
        regression=True,
        adam_guess=3e-2,
    ),
    Task(
        "deep_plain",
        "MLP of 24 layers of 48 without normalization, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        partial(models.mlp, 196, *[48] * 24, 10, initializer="he_normal"),
        batch_size=32,
        steps=1500,
        adam_guess=1e-3,
        sgd_guess=3e-3,
    ),
    Task(
        "post_norm",
        "Character transformer without pre-norm, glosses of WordNet's adjectives",
        partial(data.gloss_characters, "adj"),
        models.post_norm_transformer,
        batch_size=4,
        steps=600,
        adam_guess=3e-3,
        sgd_guess=3e-2,
    ),
    Task(
        "sines",
        "SIREN 64-64-64, a picture from its coordinates",
        data.fashion_mnist_mosaic,
        models.sine_network,
        batch_size=128,
        steps=1500,
        regression=True,
        adam_guess=1e-3,
        sgd_guess=3e-3,
    ),
    Task(
        "raw_pixels",
        "MLP 512-512, Fashion-MNIST at 14 × 14 left at 0 to 255",
        data.fashion_mnist_bytes,
        partial(models.mlp, 196, 512, 512, 10),
        batch_size=32,
        steps=600,
        sgd_guess=3e-4,
    ),
    Task(
        "noiseless",
        "GELU MLP 48-48, Friedman's function without noise, in mini-batches",
        data.friedman,
        partial(models.mlp, 5, 48, 48, 1, activation="gelu"),
        batch_size=32,
        steps=3000,
        regression=True,
    ),
)

SET_ASIDE = (
    Task(
        "cnn",
        "CNN with BatchNorm, Fashion-MNIST",
        data.fashion_mnist,
        models.cnn,
        batch_size=64,
        steps=800,
        set_aside=True,
    ),
    Task(
        "gru",
        "Character GRU, glosses of WordNet's verbs",
        partial(data.gloss_characters, "verb"),
        models.gru,
        batch_size=32,
        steps=800,
        set_aside=True,
        adam_guess=3e-2,
        sgd_guess=1.0,
    ),
    Task(
        "digits_dropout",
        "MLP 128-64 with dropout, handwritten digits",
        data.digits,
        partial(models.mlp, 64, 128, 64, 10, dropout=0.3),
        batch_size=8,
        steps=3000,
        set_aside=True,
        adam_guess=3e-3,
        sgd_guess=3e-2,
    ),
    Task(
        "fine_tuning",
        "Two layers of pretrained MiniLM, categories of WordNet's nouns",
        minilm.load_data,
        minilm.build_model,
        batch_size=8,
        steps=200,
        set_aside=True,
        adam_guess=1e-3,
        sgd_guess=3e-2,
    ),
    Task(
        "wide",
        "MLP of 5 layers of 320, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        partial(models.mlp, 196, *[320] * 5, 10),
        batch_size=8,
        steps=800,
        set_aside=True,
        adam_guess=1e-3,
        sgd_guess=1e-2,
    ),
    Task(
        "deep_tanh",
        "Tanh MLP of 12 layers of 96, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        partial(models.mlp, 196, *[96] * 12, 10, activation="tanh"),
        batch_size=16,
        steps=1500,
        set_aside=True,
        adam_guess=1e-3,
        sgd_guess=1e-2,
    ),
    Task(
        "poisson",
        "Physics-informed tanh MLP 32-32, Poisson's equation on a square",
        data.poisson_sources,
        models.NegativeLaplacian,
        batch_size=64,
        steps=2000,
        regression=True,
        set_aside=True,
    ),
    Task(
        "lstm",
        "LSTM over the rows of Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        models.lstm_on_rows,
        batch_size=32,
        steps=1000,
        set_aside=True,
    ),
    Task(
        "plain_cnn",
        "CNN without normalization, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        models.plain_cnn,
        batch_size=32,
        steps=1000,
        set_aside=True,
    ),
    Task(
        "residual",
        "Residual MLP of 4 blocks with LayerNorm, Fashion-MNIST at 14 × 14",
        partial(data.fashion_mnist, 14),
        models.residual_mlp,
        batch_size=32,
        steps=1000,
        set_aside=True,
        adam_guess=3e-3,
        sgd_guess=3e-2,
    ),
)

TASKS = {task.name: task for task in DEVELOPMENT + SET_ASIDE}
