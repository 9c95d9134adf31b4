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
        names = (
            ("weight_decay", "global_clipnorm") if request.kind is keras.optimizers.AdamW else ()
        )
        own = {name: request.arguments.get(name) for name in names}  # As tuned AdamW keeps them.
        peers = importlib.import_module("benchmarks.peers.functional")
        return getattr(peers, name)(request.steps, request.rate or 1.0, **own)

    return make


def _changed(request: Request) -> keras.Optimizer:
    return AdaAdam(**request.arguments)


def _adamw(request: Request) -> keras.Optimizer:
    """It keeps a recipe's own settings for AdamW, and its weight decay follows its schedule."""
    own = request.arguments if request.kind is keras.optimizers.AdamW else {}
    warm_up = round(scheduled.WARM_UP_SHARE * request.steps)
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, request.steps - warm_up, warmup_target=request.rate, warmup_steps=warm_up
    )
    return keras.optimizers.AdamW(**{"weight_decay": WEIGHT_DECAY} | own | {"learning_rate": rate})


_guess, _sgd_guess = attrgetter("guess"), attrgetter("sgd_guess")

# The script's own optimizer. Outside the recipes that is `Adam()`, except in the two GANs.
ADAM = Contender("adam", "Adam()", lambda request: request.kind(**request.arguments))
RECIPE = replace(ADAM, name="recipe", label="The recipe")
CONTROL = replace(ADAM, name="control", label="Adam(), another seed", first_seed=100)

ADA_ADAM = Contender("adaadam", "AdaAdam()", lambda request: AdaAdam())
ADA_SOAP = Contender("adasoap", "AdaSOAP()", lambda request: AdaSOAP())
WITH_RATES = (
    Contender("adaadam_rate", "AdaAdam(0.001)", lambda request: AdaAdam(0.001)),
    Contender("adasoap_rate", "AdaSOAP(0.001)", lambda request: AdaSOAP(0.001)),
)
ADA_SGD = Contender("adasgd", "AdaSGD()", lambda request: AdaSGD())
CLASS_CHANGED = Contender("class_changed", "Only the class changed", _changed, if_bare=ADA_ADAM)

TUNED_ADAM = Contender("adam_tuned", "Adam, tuned", _scheduled(scheduled.Adam), _guess, radius=2)
TUNED_ADAMW = Contender(
    "adamw_tuned", "AdamW, tuned", _scheduled(scheduled.Adam, weight_decay=WEIGHT_DECAY), _guess
)
SCHEDULED_ADAMW = replace(TUNED_ADAMW, make=_adamw)
TUNED_SGD = Contender(
    "sgd_tuned", "SGD, tuned", _scheduled(scheduled.SGD, momentum=0.9), _sgd_guess, radius=2
)
SCHEDULE_FREE = Contender(
    "schedule_free", "Schedule-Free, tuned", _scheduled(scheduled.ScheduleFree), _guess, radius=2
)
TUNED_SOAP = Contender("soap_tuned", "SOAP, tuned", _functional("soap"), _guess)
TUNED_MUON = Contender("muon_tuned", "Muon, tuned", _functional("muon"), _guess)
PRODIGY = Contender("prodigy", "Prodigy", _functional("prodigy"))
