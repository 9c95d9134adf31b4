"""An optimizer on a model, ready to be timed."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from benchmarks.ablations import GradientsOnly
from benchmarks.speed import compiled
from benchmarks.speed.workloads import Workload
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP, backend
from keras_adasgd.optimizers.base import engine_of
from keras_adasgd.rules.adaadam import pacing
from keras_adasgd.rules.bookkeeping import run

RUN_LENGTH = 5000
BATCHES = 16
OPTIMIZERS: dict[str, Callable[[], keras.Optimizer]] = {
    "SGD": keras.optimizers.SGD,
    "AdaSGD": lambda: AdaSGD(total_steps=RUN_LENGTH),
    "Adam": keras.optimizers.Adam,
    "AdaAdam": lambda: AdaAdam(total_steps=RUN_LENGTH),
}
FORWARD, FROM_GRADIENTS = "forward", "from gradients"
# Only the table of times has these.
OTHERS: dict[str, Callable[[], keras.Optimizer]] = {
    FORWARD: keras.optimizers.SGD,
    FROM_GRADIENTS: lambda: GradientsOnly(AdaAdam(total_steps=RUN_LENGTH)),
    "AdaSOAP": lambda: AdaSOAP(total_steps=RUN_LENGTH),
}
WITH_RARE_TRIALS = "AdaAdam", "AdaSOAP"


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
        self.engine: Any = engine_of(self.model.optimizer)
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

    def trials_so_far(self) -> tuple[int, bool]:
        """Changes with every step that has one of those trials."""
        if self.name not in WITH_RARE_TRIALS:
            return 0, False
        state = self.engine.rule_record.read_on_host()
        return state.count, state.paired

    def start_anew(self) -> None:
        """Make the next step one with the initial search, which needs the most memory."""
        if self.engine is not None:
            self.engine.ledger.run.write_on_host(run.State())
            self.engine.rule_record.write_on_host(self.engine.driver.initial_state())

    def timed_step(self) -> float:
        return self._step(next(self._batches))

    def check_trained(self) -> None:
        """A step that was skipped or rejected does less work, and would flatter the ratio."""
        estimates = getattr(self.model.optimizer, "estimates", None)
        if estimates and estimates.skipped_steps + estimates.rejected_steps > estimates.steps / 3:
            raise RuntimeError(f"{self.name} took too few of its steps to be timed: {estimates}")


def _bytes(variables: Sequence[keras.Variable]) -> int:
    return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in variables)


def share_of_trials() -> float:
    """The share of AdaAdam's steps that have a trial, over a run of `RUN_LENGTH`.

    It holds for gradients of one size. Uneven or shrinking ones make trials a little rarer.
    """
    step = pairs = 0
    while step < RUN_LENGTH:
        step += int(pacing.period(backend.constant(step, "int32")))
        pairs += 1
    return 2 * pairs / RUN_LENGTH
