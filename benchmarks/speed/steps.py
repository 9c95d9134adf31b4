"""A model's compiled training step, ready to be timed."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from benchmarks.ablations import GradientsOnly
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

    def __init__(self, name: str, workload: Workload, xla: bool) -> None:
        keras.utils.set_random_seed(0)
        self.name, self.model = name, workload.build()
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        self.model.compile((OPTIMIZERS | OTHERS)[name](), loss)
        self.model.optimizer.build(self.model.trainable_variables)
        self.engine: Any = engine_of(self.model.optimizer)
        batches = [workload.batch(self.model, seed) for seed in range(BATCHES)]
        self._batches = itertools.cycle(tf.nest.map_structure(tf.identity, batches))

        def step(batch: Any) -> Any:
            if name != FORWARD:
                return self.model.train_step(batch)["loss"]
            x, y = batch
            return self.model.compute_loss(x, y, self.model(x, training=True))

        self._step = tf.function(step, jit_compile=xla, autograph=False)
        start = time.perf_counter()
        self._step.get_concrete_function(next(self._batches))
        self.tracing_seconds = time.perf_counter() - start

    @property
    def weight_bytes(self) -> int:
        return sum(v.value.shape.num_elements() * 4 for v in self.model.trainable_variables)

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
        batch = next(self._batches)
        start = time.perf_counter()
        self._step(batch).numpy()
        tf.test.experimental.sync_devices()
        return time.perf_counter() - start

    def check_trained(self) -> None:
        """A step that was skipped or rejected does less work, and would flatter the ratio."""
        estimates = getattr(self.model.optimizer, "estimates", None)
        if estimates and estimates.skipped_steps + estimates.rejected_steps > estimates.steps / 3:
            raise RuntimeError(f"{self.name} took too few of its steps to be timed: {estimates}")


def share_of_trials() -> float:
    """The share of AdaAdam's steps that have a trial, over a run of `RUN_LENGTH`.

    It holds for gradients of one size. Uneven or shrinking ones make trials a little rarer.
    """
    step = pairs = 0
    while step < RUN_LENGTH:
        step += int(pacing.period(backend.constant(step, "int32")))
        pairs += 1
    return 2 * pairs / RUN_LENGTH
