"""Whole pretrained models, as KerasHub ships them, against AdamW at its best rate.

Sequences are short and images small, so that a run takes minutes. The first use of a model
downloads it from Hugging Face.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np

from benchmarks import data
from benchmarks.contenders import ADA_ADAM, ADA_SOAP, TUNED_ADAMW
from benchmarks.job import Job, Run, Trial

RESNET = "hf://timm/resnet18.a1_in1k"
DISTILBERT = "hf://distilbert/distilbert-base-uncased"
DISTILGPT2 = "hf://distilbert/distilgpt2"
TOKENS = 16
TRAINING_EXAMPLES = 4000
HEAD_RATE = 0.01  # AdamW's best on the job `resnet18_head`.


class Setting(NamedTuple):
    """A model without its preprocessor, and three splits, each as named arguments of `fit`."""

    model: keras.Model
    train: dict[str, Any]
    validation: dict[str, Any]
    test: dict[str, Any]


@dataclass(frozen=True)
class FineTuning:
    """The seed fixes the new head and the batches.

    Attributes:
        head_first: A stage that trains the head, before this one unfreezes the whole model.
    """

    load: Callable[[], Setting]
    batch_size: int
    steps: int
    head_first: "FineTuning | None" = None

    def __call__(self, trial: Trial) -> Run:
        setting, generator = self.load(), np.random.default_rng(trial.seed)
        if self.head_first:
            head_trial = replace(trial, rate=trial.rate and HEAD_RATE, compiled={})
            self.head_first.fit(setting, head_trial, generator)
            setting.model.backbone.trainable = True
        self.fit(setting, trial, generator)
        test, validation = (
            setting.model.evaluate(**split, batch_size=32, verbose=0)
            for split in (setting.test, setting.validation)
        )
        run = Run(test[0], validation[0], 100 * (1 - test[1]))  # KerasHub adds the accuracy.
        return run if math.isfinite(test[0] + validation[0]) else Run(math.inf, math.inf)

    def fit(self, setting: Setting, trial: Trial, generator: np.random.Generator) -> None:
        rows = generator.permutation(len(setting.train["y"]))[: self.steps * self.batch_size]
        examples = keras.tree.map_structure(lambda array: array[rows], setting.train)
        trial.compile(setting.model, trial.optimizer(steps=self.steps))
        setting.model.fit(**examples, batch_size=self.batch_size, shuffle=False, verbose=0)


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
    models = data.require_keras_hub().models
    model = models.TextClassifier.from_preset(preset, num_classes=data.NOUN_CATEGORIES)
    return _on_definitions(model, 512, labelled=True)


def _language_model(lora_rank: int | None = None) -> Setting:
    model = data.require_keras_hub().models.CausalLM.from_preset(DISTILGPT2)
    if lora_rank:
        model.backbone.enable_lora(lora_rank)
    return _on_definitions(model, 128, labelled=False)


def colored(split: data.Split, rows: int) -> data.Split:
    """The first images of Fashion-MNIST at 32 × 32, as a network trained on ImageNet takes them."""
    gray = np.pad(split.x[:rows].reshape(-1, 28, 28, 1), ((0, 0), (2, 2), (2, 2), (0, 0)))
    return data.Split(np.repeat((gray - 0.45) / 0.225, 3, axis=3), split.y[:rows])


def _frozen_resnet() -> Setting:
    model = data.require_keras_hub().models.ImageClassifier.from_preset(RESNET, num_classes=10)
    model.preprocessor, model.backbone.trainable = None, False
    splits = zip(data.fashion_mnist(), (TRAINING_EXAMPLES, 1024, 1024), strict=True)
    return Setting(model, *(colored(split, rows)._asdict() for split, rows in splits))


def _job(name: str, what: str, script: FineTuning, guess: float, **options: Any) -> Job:
    options = {"contenders": (TUNED_ADAMW, ADA_ADAM, ADA_SOAP), "seeds": range(2)} | options
    description = f"{what}, {script.steps} steps of {script.batch_size}"
    return Job(name, description, script, guess=guess, **options)


_HEAD = FineTuning(_frozen_resnet, 32, 60)
_RESNET = FineTuning(_frozen_resnet, 32, 100, head_first=_HEAD)
_DISTILBERT = FineTuning(partial(_classifier, DISTILBERT), 8, 100)
_LORA, _GPT2 = (FineTuning(partial(_language_model, rank), 4, 60) for rank in (4, None))
JOBS = [
    _job(
        "resnet18_head",
        "Only for AdamW's rate in the first stage",
        _HEAD,
        1e-2,
        contenders=(TUNED_ADAMW,),
    ),
    _job("resnet18", "ResNet-18, in two stages", _RESNET, 3e-3, backend="torch"),
    _job("distilgpt2_lora", "distilgpt2, LoRA", _LORA, 1e-2),
    _job("distilbert", "DistilBERT, classifier", _DISTILBERT, 3e-4, set_aside=True),
    _job("distilgpt2", "distilgpt2, all weights", _GPT2, 3e-4, set_aside=True),
]
