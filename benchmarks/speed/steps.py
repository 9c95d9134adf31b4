"""An optimizer on a model, ready to be timed."""

import itertools
import math
from collections.abc import Callable, Sequence

import keras
import numpy as np

from benchmarks.speed import compiled
from benchmarks.speed.workloads import Workload
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from keras_adasgd.core import run
from keras_adasgd.optimizers.base import ours

RUN_LENGTH = 5000
BATCHES = 16
OPTIMIZERS: dict[str, Callable[[], keras.Optimizer]] = {
    "SGD": keras.optimizers.SGD,
    "AdaSGD": lambda: AdaSGD(total_steps=RUN_LENGTH),
    "Adam": keras.optimizers.Adam,
    "AdaAdam": lambda: AdaAdam(total_steps=RUN_LENGTH),
}
FORWARD = "forward"
# Only the table of times has these.
OTHERS: dict[str, Callable[[], keras.Optimizer]] = {
    FORWARD: keras.optimizers.SGD,
    "AdaSOAP": lambda: AdaSOAP(total_steps=RUN_LENGTH),
}


class Contender:
    """Takes steps with one of `OPTIMIZERS`, or only evaluates the loss as training does.

    The batches are on the device beforehand, and `fit` is not used, so that no cost that all
    contenders share dilutes the ratios.
    """

    def __init__(self, name: str, workload: Workload, mode: str) -> None:
        keras.utils.set_random_seed(0)
        self.name, self.model = name, workload.build()
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        self.model.compile((OPTIMIZERS | OTHERS)[name](), loss)
        self.model.optimizer.build(self.model.trainable_variables)
        batches = [workload.batch(self.model, seed) for seed in range(BATCHES)]
        on_device = keras.tree.map_structure(keras.ops.convert_to_tensor, batches)
        self._batches = itertools.cycle(on_device)
        self._step = compiled.timed_step(self.model, mode, forward_only=name == FORWARD)
        self.first_step_seconds = self.timed_step()

    @property
    def weight_bytes(self) -> int:
        return _bytes(self.model.trainable_variables)

    @property
    def state_bytes(self) -> int:
        return _bytes(self.model.optimizer.variables)

    def start_anew(self) -> None:
        """Make the next step a run's first. AdaSGD's search then needs the most memory."""
        if optimizer := ours(self.model.optimizer):
            optimizer._run.write_on_host(run.State())  # noqa: SLF001

    def timed_step(self) -> float:
        return self._step(next(self._batches))

    def check_trained(self) -> None:
        """A step that was skipped or rejected does less work, and would flatter the ratio."""
        estimates = getattr(self.model.optimizer, "estimates", None)
        rejected = getattr(estimates, "rejected_steps", 0)
        if estimates and estimates.skipped_steps + rejected > estimates.steps / 3:
            raise RuntimeError(f"{self.name} took too few of its steps to be timed: {estimates}")


def _bytes(variables: Sequence[keras.Variable]) -> int:
    return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in variables)
