"""Recipes on sequences of tokens. WordNet's glosses stand in for each recipe's own text."""

import functools
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.optimizers import Adam, AdamW, RMSprop, schedules

from benchmarks import data
from benchmarks.job import Trial
from benchmarks.jobs.recipes.parts import error, from_logits

WORDS, HELD_OUT = 500, 1000
RARE, SPECIAL = 1, WORDS - 1  # The special token masks a word, or starts a sentence.


@functools.cache
def _sentences(count: int) -> np.ndarray:
    """The held-out sentences come first."""
    codes = data.noun_words().train.x[: HELD_OUT + count]
    return np.where(codes < SPECIAL, codes, RARE)


def gpt2(trial: Trial, steps: int = 500, batch_size: int = 12) -> float:
    models = data.require_keras_hub().models
    backbone = models.GPT2Backbone(data.CHARACTERS, 6, 6, 48, 192, 0.2, data.CONTEXT)
    model = models.GPT2CausalLM(backbone)
    rate = schedules.CosineDecay(0.0, steps, 0.1, warmup_target=1e-3, warmup_steps=steps // 50)
    arguments: dict[str, Any] = {"beta_2": 0.99, "weight_decay": 0.1, "global_clipnorm": 1.0}
    optimizer = trial.optimizer(AdamW, learning_rate=rate, **arguments)
    optimizer.exclude_from_weight_decay(var_names=["bias", "gamma", "beta"])
    trial.compile(model, optimizer, from_logits())
    text = data.gloss_characters("noun")
    train, test = (
        ({"token_ids": x, "padding_mask": np.ones_like(x)}, y)
        for x, y in (text.train.first(steps * batch_size), text.test.first(HELD_OUT))
    )
    model.fit(*train, batch_size=batch_size, verbose=0)
    return model.evaluate(*test, batch_size=250, verbose=0)[0]


class _WarmUpLinear(schedules.PolynomialDecay):
    def __call__(self, step: Any) -> Any:
        share = ops.cast(step, "float32") / (0.01 * self.decay_steps)
        return ops.where(share < 1, share * self.initial_learning_rate, super().__call__(step))


def bert(trial: Trial, steps: int = 500, batch_size: int = 16, masked: int = 2) -> float:
    """It predicts masked words. There is no second task on pairs of sentences."""
    models = data.require_keras_hub().models
    model = models.BertMaskedLM(models.BertBackbone(WORDS, 12, 2, 32, 128, max_sequence_length=16))
    arguments: dict[str, Any] = {"epsilon": 1e-6, "weight_decay": 0.01, "global_clipnorm": 1.0}
    optimizer = trial.optimizer(AdamW, learning_rate=_WarmUpLinear(1e-4, steps, 0.0), **arguments)
    optimizer.exclude_from_weight_decay(var_names=["bias", "gamma", "beta"])
    trial.compile(model, optimizer, from_logits())

    codes, generator = _sentences(steps * batch_size).copy(), np.random.default_rng(0)
    is_word = codes > 0
    places = np.argsort(generator.random(codes.shape) - is_word)[:, :masked].astype("int32")
    y, chance = np.take_along_axis(codes, places, 1), generator.random(places.shape)
    others = np.where(chance < 0.9, generator.integers(SPECIAL, size=y.shape), y)
    np.put_along_axis(codes, places, np.where(chance < 0.8, SPECIAL, others), 1)
    x = {"token_ids": codes, "segment_ids": 0 * codes, "mask_positions": places}
    every = x | {"padding_mask": is_word.astype("int32")}, y
    train, test = _split(every)
    model.fit(*train, batch_size=batch_size, verbose=0)
    return model.evaluate(*test, batch_size=250, verbose=0)[0]


def translation(trial: Trial, width: int = 32) -> float:
    """The target language is made up. It has other words, and swaps each pair of them."""
    hub, source = data.require_keras_hub().layers, _sentences(9600)
    words = np.concatenate([[0], 1 + np.random.default_rng(0).permutation(SPECIAL - 1)])
    target = words[source].reshape(len(source), -1, 2)[..., ::-1].reshape(source.shape)
    so_far = np.pad(target[:, :-1], ((0, 0), (1, 0)), constant_values=SPECIAL)
    train, test = _split(([source, so_far], target))

    inputs = [keras.Input(source.shape[1:], dtype="int32") for _ in range(2)]
    read, written = (hub.TokenAndPositionEmbedding(WORDS, 16, width)(codes) for codes in inputs)
    x = hub.TransformerDecoder(8 * width, 8)(written, hub.TransformerEncoder(8 * width, 8)(read))
    model = keras.Model(inputs, layers.Dense(WORDS, "softmax")(layers.Dropout(0.5)(x)))
    trial.compile(model, trial.optimizer(RMSprop), "sparse_categorical_crossentropy")
    model.fit(*train, 32, 2, verbose=0)
    return error(model, *test)


def addition(trial: Trial, width: int = 64) -> float:
    """Sums of two numbers below 100, with the question reversed. Each epoch is its own `fit`."""
    pairs = np.random.default_rng(0).permutation([(a, b) for a in range(100) for b in range(a + 1)])

    def coded(texts: list[str]) -> np.ndarray:
        return np.array([["0123456789+ ".index(letter) for letter in text] for text in texts])

    x = np.eye(12, dtype="float32")[coded([f"{a}+{b}".ljust(5)[::-1] for a, b in pairs])]
    train, test = _split((x, coded([f"{a + b:<3}" for a, b in pairs])))
    stack = [keras.Input((5, 12)), layers.LSTM(width), layers.RepeatVector(3)]
    stack += [layers.LSTM(width, return_sequences=True), layers.Dense(12, "softmax")]
    model = keras.Sequential(stack)
    trial.compile(model, trial.optimizer(Adam), "sparse_categorical_crossentropy")
    for _ in range(29):
        model.fit(*train, 32, verbose=0)
    return error(model, *test)


def _split(arrays: Any) -> list[Any]:
    parts = slice(HELD_OUT, None), slice(HELD_OUT)
    return [keras.tree.map_structure(lambda a, part=part: a[part], arrays) for part in parts]
