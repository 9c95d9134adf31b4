"""An optimizer on a model, and the steady time of its step."""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import keras
import numpy as np

from benchmarks.cost import compiled
from benchmarks.cost.workloads import Workload
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP
from keras_adasgd.optimizers.base import ours

RUN_LENGTH = 5000
BATCHES = 16
# TensorFlow hands every operation to a thread pool until many runs have shown it to be cheap.
# Only a short step notices.
WARM_UP_STEPS, WARM_UP_SECONDS = 200, 1.0
OPTIMIZERS: dict[str, Callable[[], keras.Optimizer]] = {
    "SGD": keras.optimizers.SGD,
    "AdaSGD": lambda: AdaSGD(total_steps=RUN_LENGTH),
    "Adam": keras.optimizers.Adam,
    "AdaAdam": lambda: AdaAdam(total_steps=RUN_LENGTH),
}
FORWARD, FIRST_MODE = "forward", next(iter(compiled.MODES))
# Only the table of times has these.
OTHERS: dict[str, Callable[[], keras.Optimizer]] = {
    FORWARD: keras.optimizers.SGD,
    "AdaSOAP": lambda: AdaSOAP(total_steps=RUN_LENGTH),
}


class Stepper:
    """Takes steps with an optimizer, or under the name `FORWARD` only evaluates the loss.

    The batches are on the device beforehand, and `fit` is not used, so that no cost that all
    steppers share dilutes the ratios.
    """

    def __init__(
        self, name: str, optimizer: keras.Optimizer, workload: Workload, mode: str = FIRST_MODE
    ) -> None:
        keras.utils.set_random_seed(0)
        self.name, self.model = name, workload.build()
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        self.model.compile(optimizer, loss)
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
            optimizer.shared.run.change_on_host(position=0, restart=True)

    def timed_step(self) -> float:
        return self._step(next(self._batches))

    def check_trained(self) -> None:
        """A step that was skipped or rejected does less work, and would flatter the ratio."""
        estimates = getattr(self.model.optimizer, "estimates", None)
        rejected = getattr(estimates, "rejected_steps", 0)
        if estimates and estimates.skipped_steps + rejected > estimates.steps / 3:
            raise RuntimeError(f"{self.name} took too few of its steps to be timed: {estimates}")


def steppers_of(
    names: Iterable[str], workload: Workload, mode: str = FIRST_MODE
) -> Iterator[Stepper]:
    return (Stepper(name, (OPTIMIZERS | OTHERS)[name](), workload, mode) for name in names)


def step_seconds(
    steppers: Sequence[Stepper],
    seconds: float,
    rounds: int,
    warm_up_seconds: float = WARM_UP_SECONDS,
) -> dict[str, float]:
    """Return median times from at least `rounds` rounds and `seconds`. A round is a step of each.

    AdaSOAP's is the mean, since a median would leave out the refreshes.
    """
    for stepper in steppers:
        spent = 0.0
        for _ in range(WARM_UP_STEPS):
            if spent < warm_up_seconds:
                spent += stepper.timed_step()

    times: dict[str, list[float]] = defaultdict(list)
    done, spent = 0, 0.0
    while done < rounds or spent < seconds:
        first = done % len(steppers)
        for stepper in [*steppers[first:], *steppers[:first]]:
            took = stepper.timed_step()
            times[stepper.name].append(took)
            spent += took
        done += 1

    for stepper in steppers:
        stepper.check_trained()

    return {
        name: statistics.fmean(taken) if "SOAP" in name else statistics.median(taken)
        for name, taken in times.items()
    }


def _bytes(variables: Sequence[keras.Variable]) -> int:
    return sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in variables)
