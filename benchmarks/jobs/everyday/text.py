"""Scripts on text: the definitions of WordNet's nouns, with their categories."""

import keras
from keras import layers

from benchmarks import data
from benchmarks.data import Split
from benchmarks.jobs import minilm
from benchmarks.jobs.everyday.tables import relus, stack
from benchmarks.jobs.fit import Fit

PERSON = 18 - data.FIRST_NOUN_CATEGORY


def word_embeddings() -> Fit:
    train, validation = (
        Split(x[:16_000], (y[:16_000, None] == PERSON).astype("float32"))
        for x, y in data.noun_words()[:2]
    )
    front = [layers.Embedding(data.VOCABULARY, 16), layers.GlobalAveragePooling1D()]
    model = stack(data.DEFINITION_WORDS, *front, *relus(16), layers.Dense(1, "sigmoid"))
    return Fit(model, "binary_crossentropy", train, validation, 6, metrics=["accuracy"])


def pretrained_text() -> Fit:
    return _fine_tuning(minilm.build_model())


def lora() -> Fit:
    model = minilm.build_model()
    encoder = next(layer for layer in model.layers if isinstance(layer, keras.Model))
    encoder.enable_lora(rank=4)
    return _fine_tuning(model)


def _fine_tuning(model: keras.Model) -> Fit:
    train, validation, _ = minilm.load_data()
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    return Fit(model, loss, train, validation, 3, batch_size=16, steps_per_epoch=50)
