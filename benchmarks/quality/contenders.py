"""The optimizers in the table, and the runs that each one's figure is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import keras

from benchmarks.quality import peers
from benchmarks.quality.results import Key, Outcome
from benchmarks.quality.tasks import Task
from benchmarks.quality.tuning import tune
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP


@dataclass(frozen=True)
class Contender:
    """An optimizer and the way its rate is chosen.

    Attributes:
        name: Its name on the command line, and that of its file of results.
        make: Builds it for a run of the given number of steps.
        guess: Gives the middle of a task's first grid. None if it is not tuned.
        radius: The rates of that grid on each side of its middle. It extends itself anyway.
        budget: The share of a task's steps that it is given.
    """

    name: str
    label: str
    make: Callable[[int], keras.optimizers.Optimizer]
    guess: Callable[[Task], float] | None = None
    radius: int = 2
    budget: float = 1.0

    def version_of(self, task: Task) -> Task:
        return replace(task, steps=round(self.budget * task.steps))


class Figure(NamedTuple):
    """The runs of all seeds at the chosen rate."""

    rate: float | None
    outcomes: list[Outcome]


TUNED_ADAM = Contender("adam_tuned", "Adam, tuned", peers.CosineAdam, attrgetter("adam_guess"))
ADA_ADAM = Contender("adaadam", "AdaAdam()", lambda steps: AdaAdam(total_steps=steps))
ADA_SOAP = Contender("adasoap", "AdaSOAP()", lambda steps: AdaSOAP(total_steps=steps))
SHORT_SOAP = Contender("adasoap_short", "AdaSOAP(), 0.7 of the steps", ADA_SOAP.make, budget=0.7)
ADA_SGD = Contender("adasgd", "AdaSGD()", lambda steps: AdaSGD(total_steps=steps))
DEFAULT_ADAM = Contender("adam_default", "Adam()", lambda steps: keras.optimizers.Adam())
PRODIGY = Contender("prodigy", "Prodigy", peers.prodigy)
SCHEDULE_FREE = Contender(
    "schedule_free", "Schedule-Free, tuned", peers.ScheduleFree, attrgetter("adam_guess")
)
TUNED_SGD = Contender("sgd_tuned", "SGD, tuned", peers.CosineSGD, attrgetter("sgd_guess"))
TUNED_SOAP = Contender("soap_tuned", "SOAP, tuned", peers.soap, attrgetter("adam_guess"), radius=1)
TUNED_MUON = Contender("muon_tuned", "Muon, tuned", peers.muon, attrgetter("adam_guess"), radius=1)

CONTENDERS = {
    contender.name: contender
    for contender in (
        TUNED_ADAM,
        ADA_ADAM,
        ADA_SGD,
        DEFAULT_ADAM,
        PRODIGY,
        SCHEDULE_FREE,
        TUNED_SGD,
        ADA_SOAP,
        SHORT_SOAP,
        TUNED_SOAP,
        TUNED_MUON,
    )
}
COMPARED = [contender for contender in CONTENDERS.values() if contender is not TUNED_ADAM]


def measure(
    contender: Contender, task: Task, seeds: Sequence[int], outcome: Callable[[Key], Outcome]
) -> Figure:
    """Choose the rate and collect its runs. `outcome` may train, or only look a run up."""
    rate = None
    if contender.guess is not None:
        rate = tune(
            lambda rate, seed: outcome(Key(task.name, rate, seed)).validation_loss,
            contender.guess(task),
            seeds,
            on_all_seeds=True,
            radius=contender.radius,
        )
    return Figure(rate, [outcome(Key(task.name, rate, seed)) for seed in seeds])
