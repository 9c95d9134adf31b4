"""The optimizers, and the runs that each one's figure is made of."""

import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import keras

from benchmarks.everyday.generator import Recipe
from benchmarks.everyday.results import Run
from benchmarks.everyday.script import Job

SEEDS = range(3)
# A random job is run on one seed, and on all if its ratio is above this.
SUSPICIOUS = 1.10


@dataclass(frozen=True)
class Contender:
    """An optimizer.

    Attributes:
        name: Its name on the command line, and that of its files of results.
        make: Builds the optimizer, given the most steps that the run can take.
        peer: The backends on which a peer runs, and then only on random jobs. Empty for the others.
    """

    name: str
    label: str
    make: Callable[[int], keras.Optimizer]
    peer: tuple[str, ...] = ()
    first_seed: int = 0

    def runs_on(self, job: Job) -> bool:
        return not self.peer or (job.is_random and job.backend in self.peer)

    def train(self, job: Job, seed: int) -> Run:
        keras.utils.clear_session(free_memory=False)
        keras.utils.set_random_seed(self.first_seed + seed)
        script = job.write()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            loss = script.run(self.make(script.steps))
        ours = [str(w.message) for w in caught if w.category.__name__ == "TrainingWarning"]
        return Run(loss, tuple(message.partition(".")[0] for message in ours))


def _ada_adam(steps: int) -> keras.Optimizer:
    from keras_adasgd import AdaAdam

    return AdaAdam()


def _ada_soap(steps: int) -> keras.Optimizer:
    from keras_adasgd import AdaSOAP

    return AdaSOAP()


def _prodigy(steps: int) -> keras.Optimizer:
    from benchmarks.quality.peers import prodigy

    return prodigy(steps)


ADAM = Contender("adam", "Adam()", lambda steps: keras.optimizers.Adam())
COMPARED = [
    Contender("adaadam", "AdaAdam()", _ada_adam),
    Contender("adasoap", "AdaSOAP()", _ada_soap),
    Contender("control", "Adam(), another seed", ADAM.make, ("tensorflow", "jax"), first_seed=100),
    Contender("prodigy", "Prodigy", _prodigy, ("jax",)),
]
CONTENDERS = {contender.name: contender for contender in (ADAM, *COMPARED)}

# Gives a contender's run of the job on a seed. It may train, or only look the run up.
Runs = Callable[[Contender, int], Run]


class Figure(NamedTuple):
    """A contender's mean loss over that of `Adam()` on the same seeds, and whether it warned."""

    ratio: float
    warnings: frozenset[str]


def counts(job: Job, runs: Runs) -> bool:
    """A random job on which `Adam()` does not beat a constant answer is left out."""
    return not job.is_random or runs(ADAM, 0).loss < Recipe.draw(int(job.name)).constant_loss()


def measure(contender: Contender, job: Job, runs: Runs) -> Figure:
    def figure(seeds: range) -> Figure:
        own = [runs(contender, seed) for seed in seeds]
        unit = statistics.fmean(runs(ADAM, seed).loss for seed in seeds)
        mean = statistics.fmean(run.loss for run in own)
        warned = frozenset(warning for run in own for warning in run.warnings)
        return Figure(mean / unit if math.isfinite(mean) else math.inf, warned)

    if job.is_random and (first := figure(SEEDS[:1])).ratio <= SUSPICIOUS:
        return first
    return figure(SEEDS)
