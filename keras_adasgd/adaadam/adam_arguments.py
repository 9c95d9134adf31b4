"""The arguments of Keras's `Adam`. Each means what it means there, and None is our own choice."""

import math
from dataclasses import dataclass
from typing import Any

from keras_adasgd import backend
from keras_adasgd.backend import Tensor
from keras_adasgd.common import arguments

DEFAULT_BETA_2 = 0.999


@dataclass(frozen=True)
class AdamArguments:
    beta_1: float | None
    beta_2: float | None
    epsilon: float | None
    amsgrad: bool

    @classmethod
    def checked(cls, beta_1: Any, beta_2: Any, epsilon: Any, amsgrad: Any) -> "AdamArguments":
        def optional(name: str, value: Any, high: float) -> float | None:
            return None if value is None else arguments.number(name, value, 0, high, "[)")

        return cls(
            optional("beta_1", beta_1, 1),
            optional("beta_2", beta_2, 1),
            optional("epsilon", epsilon, math.inf),
            arguments.flag("amsgrad", amsgrad),
        )

    def moment_weights(
        self, own: tuple[Tensor, Tensor], count: Tensor, age: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the new gradient's weights in m and v, with Adam's bias correction built in.

        It is the `count`-th gradient in m and the `age`-th in v. `own` has our default weights.
        """
        first, second = own
        if self.beta_1 is not None:
            first = (1 - self.beta_1) / _filled(self.beta_1, count)
        if self.beta_2 is not None:
            second = (1 - self.beta_2) / _filled(self.beta_2, age)
        return first, second

    def bias(self, age: Tensor) -> Tensor:
        """The ratio of Keras's uncorrected v to ours. Its ε and AMSGrad act on that v."""
        return _filled(DEFAULT_BETA_2 if self.beta_2 is None else self.beta_2, age)


def _filled(beta: float, count: Tensor) -> Tensor:
    """1 − βᵏ, which a plain subtraction would round away for a β near 1."""
    return -backend.expm1(count * math.log(max(beta, 1e-30)))
