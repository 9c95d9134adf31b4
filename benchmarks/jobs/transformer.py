"""The transformers of the jobs and of the cost benchmarks."""

from typing import Any

import keras
from keras import layers

from benchmarks import data

GLOROT = "glorot_uniform"
# As a config, so that each layer draws its own values. GPT-2, BERT and KerasHub start from it.
NORMAL = {"class_name": "RandomNormal", "config": {"stddev": 0.02}}


class AddPosition(layers.Layer):
    """Adds a learned vector to each position of a sequence."""

    def __init__(self, initializer: Any) -> None:
        super().__init__()
        self._initializer = initializer

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.positions = self.add_weight(input_shape[1:], self._initializer)

    def call(self, inputs: Any) -> Any:
        return inputs + self.positions


def block(
    stream: Any,
    heads: int,
    expansion: int = 4,
    activation: str = "gelu",
    initializer: Any = GLOROT,
    causal: bool = True,
    dropout: float = 0.0,
) -> Any:
    """Attention and two dense layers, each normalized before its branch."""
    width, options = stream.shape[-1], {"kernel_initializer": initializer}
    normalized = layers.LayerNormalization()(stream)
    attention = layers.MultiHeadAttention(heads, width // heads, **options)
    attended = attention(normalized, normalized, use_causal_mask=causal)
    stream = stream + (layers.Dropout(dropout)(attended) if dropout else attended)
    normalized = layers.LayerNormalization()(stream)
    hidden = layers.Dense(expansion * width, activation, **options)(normalized)
    return stream + layers.Dense(width, **options)(hidden)


def post_norm_block(stream: Any, heads: int) -> Any:
    """The block as first published, normalized after each sum."""
    width = stream.shape[-1]
    attention = layers.MultiHeadAttention(heads, width // heads)
    stream = layers.LayerNormalization()(stream + attention(stream, stream, use_causal_mask=True))
    stream = stream + layers.Dense(width)(layers.Dense(2 * width, "relu")(stream))
    return layers.LayerNormalization()(stream)


def language_model(
    blocks: int,
    width: int,
    heads: int,
    initializer: Any = GLOROT,
    *,
    vocabulary: int = data.CHARACTERS,
    context: int = data.CONTEXT,
    post_norm: bool = False,
    **options: Any,
) -> keras.Model:
    """Gives the logits of each next token. The options go to `block`."""
    codes = keras.Input((context,), dtype="int32")
    of_tables = "uniform" if initializer == GLOROT else initializer
    stream = AddPosition(of_tables)(layers.Embedding(vocabulary, width, of_tables)(codes))
    for _ in range(blocks):
        if post_norm:
            stream = post_norm_block(stream, heads)
        else:
            stream = block(stream, heads, initializer=initializer, **options)
    head = layers.Dense(vocabulary, kernel_initializer=initializer, dtype="float32")
    return keras.Model(codes, head(stream if post_norm else layers.LayerNormalization()(stream)))


def gpt_2(blocks: int, width: int, heads: int, vocabulary: int, context: int) -> keras.Model:
    """As nanoGPT builds it: no biases, tied embeddings, and small kernels that end a branch."""
    options = {"use_bias": False, "kernel_initializer": NORMAL}
    codes = keras.Input((context,), dtype="int32")
    table = layers.ReversibleEmbedding(vocabulary, width, embeddings_initializer=NORMAL)
    stream = AddPosition(NORMAL)(table(codes))

    def normalized(x: Any) -> Any:
        return layers.LayerNormalization(epsilon=1e-5, center=False)(x)

    for _ in range(blocks):
        attention = layers.MultiHeadAttention(heads, width // heads, **options)
        stream += attention(x := normalized(stream), x, use_causal_mask=True)
        projection = layers.Dense(width, **options)
        stream += projection(layers.Dense(4 * width, "gelu", **options)(normalized(stream)))
        for last in (attention.output_dense, projection):
            last.kernel.assign(last.kernel / (2 * blocks) ** 0.5)
    return keras.Model(codes, table(normalized(stream), reverse=True))
