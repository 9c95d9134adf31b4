"""Variations of AdaAdam's constants, as contenders."""

import contextlib
import dataclasses
import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import keras
import numpy as np

from benchmarks.contenders import ADAM
from benchmarks.job import Contender, Job
from benchmarks.markdown import table
from benchmarks.runner import SUSPICIOUS, Runner
from keras_adasgd import AdaAdam, backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core import damping, gains, schedule, sizes, step_size
from keras_adasgd.core.config import Config
from keras_adasgd.core.constants import Constants

Setting = dict[str, float]


def _depth(own: Callable[..., Tensor], is_on: Tensor, *arguments: Any) -> Tensor:
    return where(is_on, own(*arguments), Constants.shallow_depth)


def _own_sizes(own: Callable[..., Any], is_on: Tensor, *arguments: Any) -> Any:
    tensors, typical, *others = arguments
    return own(tensors._replace(sizes=where(is_on, tensors.sizes, typical)), typical, *others)


def _with_most_gain(value: float, own: Callable[..., Any], is_on: Tensor, *arguments: Any) -> Any:
    *others, constants = arguments
    most = where(is_on, constants.most_gain, value)
    return own(*others, dataclasses.replace(constants, most_gain=most))


def _rising_limit(own: Callable[..., Any], is_on: Tensor, *arguments: Any) -> Any:
    *others, constants = arguments
    share = where(is_on, constants.warm_up_share, 1e-6)
    return own(*others, dataclasses.replace(constants, warm_up_share=share))


def _distance(own: Callable[..., Any], is_on: Tensor, moved: Tensor, *arguments: Any) -> Any:
    return own(where(is_on, moved, 0), *arguments)


def _damped_update(own: Callable[..., Any], is_on: Tensor, *arguments: Any) -> Any:
    direction, damper = arguments
    return own(direction, damper._replace(removed=where(is_on, damper.removed, 0)))


def _decay(own: Callable[..., Tensor], is_on: Tensor, *arguments: Any) -> Tensor:
    return where(is_on, own(*arguments), 1)


# No constant turns these mechanisms off, so a function of the rule is wrapped in a switch.
SWITCHES: dict[str, tuple[Any, str, Callable[..., Any]]] = {
    "depth": (step_size, "depth", _depth),
    "own_sizes": (step_size, "step_sizes", _own_sizes),
    "raised_start": (sizes, "measured", functools.partial(_with_most_gain, 0)),
    "effect": (sizes, "measured", functools.partial(_with_most_gain, 1e30)),
    "limits": (gains, "limits", functools.partial(_with_most_gain, 1e6)),
    "rising_limit": (gains, "limits", _rising_limit),
    "distance": (gains, "limits", _distance),
    "damped_update": (damping, "shrunk", _damped_update),
    "decay": (schedule, "decay", _decay),
}
DEFAULTS: Setting = dataclasses.asdict(Constants()) | dict.fromkeys(SWITCHES, 1.0)
# Each turns one mechanism off.
ABLATIONS: dict[str, Setting] = {
    "No term for depth": {"depth": 0},
    "An untrained model's depth counts in full": {"shallow_depth": 1e30},
    "Normalized kernels count in full": {"normalized_depth": 1},
    "One size for all tensors": {"own_sizes": 0},
    "A small start is never raised": {"raised_start": 0},
    "A small start is always raised": {"effect": 0},
    "A raise is not held back": {"held_share": 1e-6},
    "No gain": {"gain_rate": 0},
    "The gain has no limits": {"limits": 0},
    "The limit is there from the start": {"rising_limit": 0},
    "The limit ignores the distance moved": {"distance": 0},
    "One gain for all tensors": {"own_share": 0},
    "Each gain on its own": {"own_share": 1},
    "The gain counts all noise": {"undone_noise": 0},
    "The step is m alone": {"newest_share": 0},
    "No damping": {"damping_floor": 1},
    "No floor under the damping": {"damping_floor": 0.01},
    "The update is not damped": {"damped_update": 0},
    "No pull": {"pull": 0},
    "The pull never levels off": {"far": 1e30},
    "A far kernel does not free the others": {"too_far": 1e30},
    "The pull never fades": {"calm_share": 1e-30},
    "Early stopping gets the full pull": {"watched_share": 1},
    "Few batches get the full pull": {"few_batches": 0, "whole_batch": 1},
    "Small models get the full pull": {"small_side": 0},
    "Large data gets the full pull": {"side_per_batch": 0},
    "No gradient counts as vanished": {"vanished": 0},
    "No warm-up": {"warm_up_share": 1e-6},
    "No decay": {"decay": 0},
    "No caution in a run without an end": {"caution": 1},
    "Such a run does not settle": {"settled_share": 1},
}


class Varied(AdaAdam):
    """Hands `update` its constants from a variable, so that all variations share a compilation."""

    def __init__(self, setting: Setting, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._values = np.array([*(DEFAULTS | setting).values()], "float32")

    def build(self, variables: Sequence[keras.Variable]) -> None:
        super().build(variables)
        self._varied = self.add_variable(self._values.shape, lambda shape, dtype: self._values)

    def _read(self) -> Sequence[Tensor]:
        return backend.unstack(backend.maybe_numpy(backend.read(self._varied)))

    def _config(self) -> Config:
        if not hasattr(self, "_varied"):  # It is being built.
            return super()._config()
        constants = Constants(*self._read()[: -len(SWITCHES)])
        return dataclasses.replace(super()._config(), constants=constants)

    def _backend_update_step(self, *arguments: Any) -> None:
        switches = zip(SWITCHES.values(), self._read()[-len(SWITCHES) :], strict=True)
        with contextlib.ExitStack() as stack:
            for (owner, name, wrapper), value in switches:
                switched = functools.partial(wrapper, getattr(owner, name), value != 0)
                stack.enter_context(mock.patch.object(owner, name, switched))
            super()._backend_update_step(*arguments)


def parsed(text: str) -> Setting:
    """Reads `name=value,name=value`."""
    pairs = [part.partition("=") for part in text.split(",")]
    if unknown := [name for name, _, _ in pairs if name not in DEFAULTS]:
        raise ValueError(f"There is no constant {unknown[0]!r}. Choose from {', '.join(DEFAULTS)}.")
    return {name: float(value) for name, _, value in pairs}


def variations(ablate: bool, scaled: Sequence[str], settings: Sequence[str]) -> list[Contender]:
    """The rule comes first. The constants that are `scaled` are tried at half and at twice."""
    halves = [name for name in scaled if parsed(f"{name}=0")]
    texts = [f"{name}={factor * DEFAULTS[name]:g}" for name in halves for factor in (0.5, 2)]
    chosen: dict[str, Setting] = {"The rule": {}, **(ABLATIONS if ablate else {})}
    chosen |= {text: parsed(text) for text in [*texts, *settings]}
    return [_contender(label, setting) for label, setting in chosen.items()]


def _contender(label: str, setting: Setting) -> Contender:
    name = ",".join(f"{name}={value:g}" for name, value in setting.items()) or "rule"
    return Contender(
        name, label, lambda request: Varied(setting, **request.arguments), compiled_as="varied"
    )


def summary(jobs: Sequence[tuple[Runner, Job]], contenders: Sequence[Contender]) -> str:
    """The mean is geometric, with each ratio held between 0.1 and 10."""
    counted = [(runner, job) for runner, job in jobs if runner.counts(job)]

    def means(contender: Contender) -> np.ndarray:
        return np.array([runner.at(job, contender, job.seeds).mean for runner, job in counted])

    rows = []
    for contender in contenders:
        over_adam, over_rule = (means(contender) / means(unit) for unit in (ADAM, contenders[0]))
        worst = int(np.argmax(over_rule))
        rows.append(
            [
                *(contender.label, f"{np.median(over_adam):.2f}", str(sum(over_adam > SUSPICIOUS))),
                f"{statistics.geometric_mean(np.clip(over_rule, 0.1, 10)):.2f}",
                f"{over_rule[worst]:.3g} ({counted[worst][1].name})",
            ]
        )
    against_adam = ["Median over the script's Adam", f"Jobs above {SUSPICIOUS} of it"]
    return table(["Variation", *against_adam, "Mean over the rule", "Worst"], rows)
