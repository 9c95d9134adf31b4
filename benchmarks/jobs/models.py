"""The networks of the quality tasks. Classifiers return logits."""

from typing import Any

import keras
from keras import layers

from benchmarks import data


def mlp(
    *widths: int,
    activation: str = "relu",
    dropout: float = 0.0,
    initializer: str = "glorot_uniform",
) -> keras.Model:
    """Dense layers of the given widths, from the input's to the linear output's."""
    inputs, *hidden, outputs = widths
    stack = [keras.Input((inputs,))]
    for width in hidden:
        stack.append(layers.Dense(width, activation, kernel_initializer=initializer))
        if dropout:
            stack.append(layers.Dropout(dropout))
    return keras.Sequential([*stack, layers.Dense(outputs)])


def sine_network(width: int = 64, depth: int = 3, frequency: float = 30.0) -> keras.Model:
    """SIREN (Sitzmann et al., 2020), whose factor inside each sine makes every weight sensitive."""
    points = keras.Input((2,))
    hidden = keras.ops.sin(layers.Dense(width)(points) * frequency)
    limit = (6 / width) ** 0.5 / frequency
    for _ in range(depth - 1):
        small = keras.initializers.RandomUniform(-limit, limit)
        hidden = keras.ops.sin(layers.Dense(width, kernel_initializer=small)(hidden) * frequency)
    return keras.Model(points, layers.Dense(1)(hidden))


class NegativeLaplacian(keras.Model):
    """−Δu on the unit square, for a network u that is 0 on its edges by construction."""

    def __init__(self) -> None:
        super().__init__()
        self.network = mlp(2, 32, 32, 1, activation="tanh")
        self.built = True

    def call(self, points: Any, training: bool = False) -> Any:
        import jax

        def solution(at: Any) -> Any:
            inside = (at * (1 - at)).prod(axis=1, keepdims=True)
            return self.network(2 * at - 1, training=training) * inside

        def second_derivative(axis: int) -> Any:
            along = jax.numpy.zeros_like(points).at[:, axis].set(1)
            return jax.jvp(lambda at: jax.jvp(solution, [at], [along])[1], [points], [along])[1]

        return -second_derivative(0) - second_derivative(1)


def bag_of_words() -> keras.Model:
    return keras.Sequential(
        [
            keras.Input((data.DEFINITION_WORDS,), dtype="int32"),
            layers.Embedding(data.VOCABULARY, 24),
            layers.GlobalAveragePooling1D(),
            layers.Dense(data.NOUN_CATEGORIES),
        ]
    )


def lstm_on_rows() -> keras.Model:
    """Reads an image of 14 × 14 row by row."""
    rows = layers.Reshape((14, 14))
    return keras.Sequential([keras.Input((196,)), rows, layers.LSTM(32), layers.Dense(10)])


def residual_mlp(width: int = 48, blocks: int = 4) -> keras.Model:
    images = keras.Input((196,))
    stream = layers.Dense(width)(images)
    for _ in range(blocks):
        hidden = layers.Dense(width, "gelu")(layers.LayerNormalization()(stream))
        stream = stream + layers.Dense(width)(hidden)
    return keras.Model(images, layers.Dense(10)(stream))
