"""The state that all three optimizers have. `fit` and the steps reach it as `optimizer.shared`."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import formats
from keras_adasgd.backend import Variable, vectors
from keras_adasgd.core import rate, run
from keras_adasgd.optimizers.records import Record


class Shared:
    """The records of the run and of the counters exist before `build`, because `fit` uses them.

    Attributes:
        first_rate: The number that the script gave as `learning_rate`, or else the default.
        in_fit: Whether a call of `fit` is under way.
        last_weight: The smallest weight tensor as the last `fit` left it.
    """

    def __init__(
        self, optimizer: keras.Optimizer, plan: run.Plan, first_rate: float, counts: Any
    ) -> None:
        self.plan, self.first_rate, self.in_fit = plan, first_rate, False
        self.schedule: Callable[[int], float] | None = None
        self.last_weight: bytes | None = None
        self.run = Record(optimizer, "run", run.State(format=formats.CURRENT), formats.RUN)
        self.counts = Record(optimizer, "health", counts, formats.COUNTERS)
        self._is_built = False

    def build(self, optimizer: keras.Optimizer, weights: Sequence[Variable], outliers: Any) -> None:
        dtype, self._is_built = vectors.wide_dtype(weights), True
        self.outliers = Record(optimizer, "screening", outliers, formats.OUTLIERS, dtype)
        self.rate = Record(optimizer, "override", rate.State(), formats.RATE, dtype)

    def estimates(self) -> dict[str, Any]:
        script = self.rate.read_on_host() if self._is_built else rate.State()
        counts = self.counts.read_on_host()
        return {
            "learning_rate": script.step_size or np.nan,
            "multiplier": script.share,
            "local_phase": self.run.read_on_host().local,
            "steps": counts.used + counts.skipped,
            "skipped_steps": counts.skipped,
        }

    def forget_rates(self) -> None:
        self.rate.write_on_host(rate.State())
