"""The fine-tuning task: all-MiniLM-L6-v2, by the Sentence Transformers project, through KerasHub.

To keep a run to seconds on one core, only the first two of its six encoder layers are kept, the
token table is frozen, and a definition is cut to 16 tokens. A new linear layer reads the mean of
the tokens. The first use downloads the model from Hugging Face.
"""

import functools

import keras
import numpy as np

from benchmarks import data

PRESET = "hf://sentence-transformers/all-MiniLM-L6-v2"
ENCODER_LAYERS = 2
TOKENS = 16
TRAINING_EXAMPLES = 8000


def load_data() -> data.Splits:
    """The definitions of WordNet's nouns as token codes, padded with 0."""
    preprocessor = data.require_keras_hub().models.BertTextClassifierPreprocessor.from_preset(
        PRESET, sequence_length=TOKENS
    )

    def encode(split: data.Split) -> data.Split:
        tokens = preprocessor(list(split.x[:TRAINING_EXAMPLES]))["token_ids"]
        return data.Split(np.asarray(tokens, "int32"), split.y[:TRAINING_EXAMPLES])

    return data.Splits(*map(encode, data.noun_definitions(held_out=1000)))


@functools.cache
def _pretrained() -> keras.Model:
    return data.require_keras_hub().models.BertBackbone.from_preset(PRESET)


def build_model() -> keras.Model:
    # Loading draws from the seed, and happens once only: keep it from shifting the later draws.
    seed = int(np.random.randint(2**31 - 1))
    pretrained = _pretrained()
    keras.utils.set_random_seed(seed)

    encoder = type(pretrained).from_config(pretrained.get_config() | {"num_layers": ENCODER_LAYERS})
    for layer in encoder.layers:
        if layer.weights:
            layer.set_weights(pretrained.get_layer(layer.name).get_weights())
    encoder.token_embedding.trainable = False
    encoder.pooled_dense.trainable = False  # Its output is not used.

    tokens = keras.Input((TOKENS,), dtype="int32")
    is_token = keras.ops.not_equal(tokens, 0)
    encoded = encoder(
        {
            "token_ids": tokens,
            "segment_ids": keras.ops.zeros_like(tokens),
            "padding_mask": keras.ops.cast(is_token, "int32"),
        }
    )
    mean = keras.layers.GlobalAveragePooling1D()(encoded["sequence_output"], mask=is_token)
    return keras.Model(tokens, keras.layers.Dense(data.NOUN_CATEGORIES)(mean))
