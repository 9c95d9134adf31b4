"""The optimizers that are compared."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

import keras

from benchmarks.data import require_module
from benchmarks.job import Contender, Request
from benchmarks.peers import scheduled
from keras_adasgd import AdaAdam, AdaSGD, AdaSOAP

WEIGHT_DECAY = 0.01  # As in the recipes of BERT and GPT-2.

Make = Callable[[Request], keras.Optimizer]


def _scheduled(kind: type, **options: float) -> Make:
    return lambda request: kind(request.steps, learning_rate=request.rate, **options)


def _functional(name: str) -> Make:
    def make(request: Request) -> keras.Optimizer:
        require_module("optax", "optax")  # Jobs without these peers need neither it nor JAX.
        peers = importlib.import_module("benchmarks.peers.functional")
        return getattr(peers, name)(request.steps, request.rate or 1.0)

    return make


_guess, _sgd_guess = attrgetter("guess"), attrgetter("sgd_guess")

# The script's own optimizer. Outside the recipes that is `Adam()`, except in the two GANs.
ADAM = Contender("adam", "Adam()", lambda request: request.kind(**request.arguments))
CONTROL = replace(ADAM, name="control", label="Adam(), another seed", first_seed=100)

ADA_ADAM = Contender("adaadam", "AdaAdam()", lambda request: AdaAdam())
ADA_SOAP = Contender("adasoap", "AdaSOAP()", lambda request: AdaSOAP())
ADA_SGD = Contender("adasgd", "AdaSGD()", lambda request: AdaSGD())
SHORT_SOAP = Contender("adasoap_short", "AdaSOAP(), 0.7 of the steps", ADA_SOAP.make, budget=0.7)
CLASS_CHANGED = Contender(
    "class_changed", "AdaAdam(…)", lambda request: AdaAdam(**request.arguments), if_bare=ADA_ADAM
)

TUNED_ADAM = Contender("adam_tuned", "Adam, tuned", _scheduled(scheduled.Adam), _guess, radius=2)
TUNED_ADAMW = Contender(
    "adamw_tuned", "AdamW, tuned", _scheduled(scheduled.Adam, weight_decay=WEIGHT_DECAY), _guess
)
TUNED_SGD = Contender(
    "sgd_tuned", "SGD, tuned", _scheduled(scheduled.SGD, momentum=0.9), _sgd_guess, radius=2
)
SCHEDULE_FREE = Contender(
    "schedule_free", "Schedule-Free, tuned", _scheduled(scheduled.ScheduleFree), _guess, radius=2
)
TUNED_SOAP = Contender("soap_tuned", "SOAP, tuned", _functional("soap"), _guess)
TUNED_MUON = Contender("muon_tuned", "Muon, tuned", _functional("muon"), _guess)
PRODIGY = Contender("prodigy", "Prodigy", _functional("prodigy"))
