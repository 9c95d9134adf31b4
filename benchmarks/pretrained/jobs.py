"""The models and their data. Sequences are short and images small, so that a run takes minutes.

The first use of a model downloads it from Hugging Face.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import keras

from benchmarks import data, minilm
from benchmarks.everyday.images import RESNET, colored

DISTILBERT = "hf://distilbert/distilbert-base-uncased"
DISTILGPT2 = "hf://distilbert/distilgpt2"
TOKENS = 16
TRAINING_EXAMPLES = 4000


class Setting(NamedTuple):
    """A model without its preprocessor, and three splits, each as named arguments of `fit`."""

    model: keras.Model
    train: dict[str, Any]
    validation: dict[str, Any]
    test: dict[str, Any]


@dataclass(frozen=True)
class Job:
    """A recipe.

    Attributes:
        guess: The middle of the peer's first grid, which extends itself.
        set_aside: No constant of our optimizers may be chosen on this job.
        frozen_stage: A job that trains the same model's head before this one unfreezes all of it.
        backend: The one on which it is fastest on a CPU.
    """

    name: str
    description: str
    load: Callable[[], Setting]
    batch_size: int
    steps: int
    guess: float
    set_aside: bool = False
    frozen_stage: "Job | None" = None
    backend: str = "jax"


def _on_definitions(model: keras.Model, held_out: int, *, labelled: bool) -> Setting:
    preprocessor, model.preprocessor = model.preprocessor, None
    preprocessor.sequence_length = TOKENS

    def encode(split: data.Split) -> dict[str, Any]:
        texts, labels = (array[:TRAINING_EXAMPLES] for array in split)
        encoded = preprocessor(list(texts), labels) if labelled else preprocessor(list(texts))
        arrays = keras.tree.map_structure(keras.ops.convert_to_numpy, encoded)
        return dict(zip(("x", "y", "sample_weight"), arrays, strict=False))

    return Setting(model, *map(encode, data.noun_definitions(held_out)))


def _classifier(preset: str) -> Setting:
    models = minilm.require_keras_hub().models
    model = models.TextClassifier.from_preset(preset, num_classes=data.NOUN_CATEGORIES)
    return _on_definitions(model, 512, labelled=True)


def _language_model(lora_rank: int | None = None) -> Setting:
    model = minilm.require_keras_hub().models.CausalLM.from_preset(DISTILGPT2)
    if lora_rank:
        model.backbone.enable_lora(lora_rank)
    return _on_definitions(model, 128, labelled=False)


def _frozen_resnet() -> Setting:
    model = minilm.require_keras_hub().models.ImageClassifier.from_preset(RESNET, num_classes=10)
    model.preprocessor, model.backbone.trainable = None, False
    splits = zip(data.fashion_mnist(), (TRAINING_EXAMPLES, 1024, 1024), strict=True)
    return Setting(model, *(colored(split, rows)._asdict() for split, rows in splits))


_HEAD = Job("resnet18_head", "ResNet-18's new head alone", _frozen_resnet, 32, 60, 1e-2)
JOBS = {
    job.name: job
    for job in (
        Job("minilm", "MiniLM-L6, classifier", partial(_classifier, minilm.PRESET), 8, 150, 3e-4),
        Job(
            "resnet18",
            "ResNet-18, in two stages",
            _HEAD.load,
            32,
            100,
            3e-3,
            frozen_stage=_HEAD,
            backend="torch",
        ),
        Job("distilgpt2_lora", "distilgpt2, LoRA", partial(_language_model, 4), 4, 60, 1e-2),
        Job(
            "distilbert",
            "DistilBERT, classifier",
            partial(_classifier, DISTILBERT),
            batch_size=8,
            steps=100,
            guess=3e-4,
            set_aside=True,
        ),
        Job("distilgpt2", "distilgpt2, all weights", _language_model, 4, 60, 3e-4, set_aside=True),
    )
}
