"""The networks of the random jobs."""

import math
from dataclasses import dataclass
from typing import Any

import keras
from keras import layers

from benchmarks import data

TOKENS = 4


class InOtherUnits(keras.Initializer):
    def __init__(self, initializer: str, unit: float) -> None:
        self._initializer, self._unit = keras.initializers.get(initializer), unit

    def __call__(self, shape: Any, dtype: Any = None) -> Any:
        return self._unit * self._initializer(shape, dtype)


@dataclass(frozen=True)
class Network:
    """A stack of layers.

    Attributes:
        kind: "dense", "convolution", "attention", "residual" or "embedding".
        depth: The hidden layers, or with attention the blocks.
        unit: The factor by which the first kernel is enlarged, and its inputs are divided.
    """

    depth: int
    width: int
    activation: str
    normalization: str | None
    dropout: float
    l2: float
    initializer: str
    kind: str = "dense"
    unit: float = 1.0

    def __str__(self) -> str:
        words = ["linear"]
        if self.depth or self.kind == "embedding":
            kind = "" if self.kind == "dense" else f" {self.kind}"
            words = [f"{self.depth} × {self.width} {self.activation}{kind}"]
            words += [f"{self.normalization} norm"] * bool(self.normalization)
            words += [f"dropout {self.dropout}"] * bool(self.dropout)
        words += [f"L2 {self.l2:g}"] * bool(self.l2)
        words += [f"first kernel × {self.unit:g}"] * (self.unit != 1)
        return ", ".join([*words, self.initializer])

    @property
    def cost(self) -> int:
        """About the multiply-adds for one example."""
        reuse = {"convolution": 200, "attention": 8 * TOKENS}.get(self.kind, 1)
        return (64 + reuse * self.depth * self.width) * self.width

    def build(self, columns: int, outputs: int, last: str | None) -> keras.Model:
        inputs = keras.Input((columns,))
        x = inputs if self.unit == 1 else inputs / self.unit
        x = getattr(self, f"_{self.kind}")(x)
        return keras.Model(inputs, layers.Dense(outputs, last, **self._kernel(not self.depth))(x))

    def _kernel(self, is_first: bool = False) -> dict[str, Any]:
        unit = self.unit if is_first else 1
        initializer = self.initializer if unit == 1 else InOtherUnits(self.initializer, unit)
        penalty = keras.regularizers.L2(self.l2 / unit**2) if self.l2 else None
        return {"kernel_initializer": initializer, "kernel_regularizer": penalty}

    def _normalized(self, x: Any) -> Any:
        kinds = {"batch": layers.BatchNormalization, "layer": layers.LayerNormalization}
        return x if self.normalization is None else kinds[self.normalization]()(x)

    def _dropped(self, x: Any) -> Any:
        return layers.Dropout(self.dropout)(x) if self.dropout else x

    def _dense(self, x: Any) -> Any:
        for index in range(self.depth):
            x = layers.Dense(self.width, self.activation, **self._kernel(index == 0))(x)
            x = self._dropped(self._normalized(x))
        return x

    def _embedding(self, x: Any) -> Any:
        words = layers.Embedding(data.VOCABULARY, self.width)(x)
        return self._dense(self._dropped(layers.GlobalAveragePooling1D()(words)))

    def _convolution(self, x: Any) -> Any:
        side = math.isqrt(columns := x.shape[1])
        is_image = side > 2 and side**2 == columns
        x = layers.Reshape((side, side, 1) if is_image else (columns, 1))(x)
        convolution = layers.Conv2D if is_image else layers.Conv1D
        for index in range(self.depth):
            options = {"strides": 1 + (index == 1), "activation": self.activation}
            x = convolution(self.width, 3, padding="same", **options, **self._kernel(index == 0))(x)
            x = self._normalized(x)
        return self._dropped(layers.Flatten()(x))

    def _attention(self, x: Any) -> Any:
        """Normalized after each sum under "layer", and else before each branch."""

        def block(x: Any, branch: Any) -> Any:
            if self.normalization == "layer":
                return layers.LayerNormalization()(x + self._dropped(branch(x)))
            return x + self._dropped(branch(layers.LayerNormalization()(x)))

        def attend(x: Any) -> Any:
            return layers.MultiHeadAttention(2, self.width // 2)(x, x)

        x = layers.Dense(TOKENS * self.width, **self._kernel(is_first=True))(x)
        x = layers.Reshape((TOKENS, self.width))(x)
        for _ in range(self.depth):
            x = block(block(x, attend), self._branch)
        return layers.GlobalAveragePooling1D()(x)

    def _residual(self, x: Any) -> Any:
        x = layers.Dense(self.width, **self._kernel(is_first=True))(x)
        for _ in range(self.depth // 2):
            x = x + self._dropped(self._branch(self._normalized(x)))
        return self._normalized(x)

    def _branch(self, x: Any) -> Any:
        hidden = layers.Dense(self.width, self.activation, **self._kernel())(x)
        return layers.Dense(self.width, **self._kernel())(hidden)
