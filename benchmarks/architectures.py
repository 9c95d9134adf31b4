"""Names each weight of a published architecture whose first step is far from the typical one.

    KERAS_BACKEND=torch python -m benchmarks.architectures [NAME ...]

Each model is built with its own initializers, and takes one step on a random batch. KerasHub's
backbones have their published widths, but four blocks and a small vocabulary.
"""

import collections
import functools
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
from keras import ops

from benchmarks import data
from benchmarks.markdown import table
from keras_adasgd import AdaAdam

FAR = 30
BATCH, TOKENS, WORDS, SIDE, BLOCKS = 4, 16, 1000, 96, 4

# The arguments of each backbone's constructor.
_BACKBONES: dict[str, tuple[Any, ...]] = {
    "Albert": (WORDS, BLOCKS, 12, 128, 768, 3072),
    "Bart": (WORDS, BLOCKS, 12, 768, 3072),
    "Bert": (WORDS, BLOCKS, 12, 768, 3072),
    "Bloom": (WORDS, BLOCKS, 16, 1024, 4096),
    "DebertaV3": (WORDS, BLOCKS, 12, 768, 3072),
    "FNet": (WORDS, BLOCKS, 768, 3072),
    "Gemma": (WORDS, BLOCKS, 4, 1, 640, 4096, 256),
    "GPT2": (WORDS, BLOCKS, 12, 768, 3072),
    "Llama": (WORDS, BLOCKS, 9, 576, 1536, 3),
    "T5": (WORDS, BLOCKS, 8, 512, 2048),
    "ViT": ((SIDE, SIDE, 3), 16, BLOCKS, 12, 768, 3072),
    "XLNet": (WORDS, BLOCKS, 12, 768, 3072),
}


def _backbone(name: str) -> keras.Model:
    return getattr(data.require_keras_hub().models, f"{name}Backbone")(*_BACKBONES[name])


def models() -> dict[str, Callable[[], keras.Model]]:
    options = {"weights": None, "input_shape": (SIDE, SIDE, 3), "classifier_activation": None}
    applications = {
        name: functools.partial(build, **options)
        for name, build in vars(keras.applications).items()
        if name[0].isupper()
    }
    return applications | {name: functools.partial(_backbone, name) for name in _BACKBONES}


def first_rates(model: keras.Model) -> dict[str, float]:
    """Each weight's first step size over the typical one. Each output is classified at random."""
    generator = np.random.default_rng(0)

    def example(tensor: keras.KerasTensor) -> np.ndarray:
        shape = BATCH, *(side or TOKENS for side in tensor.shape[1:])
        if keras.backend.is_float_dtype(tensor.dtype):
            return generator.uniform(0, 255, shape).astype("float32")
        is_tokens = "token_ids" in tensor.name
        return (generator.integers(WORDS, size=shape) if is_tokens else np.ones(shape)).astype("i")

    def loss() -> Any:
        outputs = keras.tree.flatten(model(inputs, training=True))
        labels = (generator.integers(x.shape[-1], size=x.shape[:-1]) for x in outputs)
        entropy = functools.partial(ops.sparse_categorical_crossentropy, from_logits=True)
        return sum(map(ops.mean, map(entropy, labels, outputs)))

    inputs, optimizer = keras.tree.map_structure(example, model.input), AdaAdam()
    optimizer.minimize(loss, model.trainable_variables)
    typical = optimizer.estimates.learning_rate
    return {path: rate / typical for path, rate in optimizer.highest_learning_rates.items()}


def _rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        keras.utils.clear_session()
        keras.utils.set_random_seed(0)
        rates = first_rates(models()[name]())
        far = collections.Counter(
            re.sub(r"\d+", "N", path) for path, rate in rates.items() if not 1 / FAR < rate < FAR
        )
        listed = ", ".join(f"{count} × `{path}`" for path, count in far.items())
        row = [name, f"{min(rates.values()):.2g}", f"{max(rates.values()):.2g}", listed]
        print(*row, file=sys.stderr, flush=True)
        yield row


if __name__ == "__main__":
    head = ["Model", "Shortest", "Longest", f"Off by more than {FAR} times"]
    print(table(head, _rows(sys.argv[1:] or list(models()))))
