"""What can be varied in AdaAdam's rule, and how a variation gets into the package."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any
from unittest import mock

import jax.numpy as jnp

from keras_adasgd.adaadam import damping, sizes, step_size

Setting = dict[str, float]

_MODULES = {
    step_size: """RATE GAIN_RATE OWN_SHARE LEAST_GAIN MOST_GAIN WARM_UP_SHARE
        LONGEST_WARM_UP ASSUMED_LENGTH LEAST_FIRST_WEIGHT LEAST_FIRST_WEIGHT_WITHOUT_END""",
    sizes: "SCALAR_SHARE KERNEL_FLOOR",
    damping: "WEIGHT",
}
# The empirical constants, each with its module.
CONSTANTS = {name: module for module, names in _MODULES.items() for name in names.split()}
# Mechanisms that no value of a constant turns off. 1 is on, and 0 is off.
SWITCHES = "depth", "own_sizes", "ramp", "outgrowing", "decay", "damping"
DEFAULTS: Setting = {name: getattr(module, name) for name, module in CONSTANTS.items()}
DEFAULTS |= dict.fromkeys(SWITCHES, 1.0)
# Without the term for depth, every network steps like one of so many kernels.
USUAL_KERNELS = 3

ABLATIONS: dict[str, Setting] = {
    "No term for depth": {"depth": 0},
    "One size for all tensors": {"own_sizes": 0},
    "No floor under a kernel's size": {"KERNEL_FLOOR": 0},
    "No gain": {"GAIN_RATE": 0},
    "The gain cannot fall below 1": {"LEAST_GAIN": 1},
    "The gain has no upper limit": {"MOST_GAIN": 1e6},
    "The limit is there from the start": {"ramp": 0},
    "The limit ignores the distance moved": {"outgrowing": 0},
    "One gain for all tensors": {"OWN_SHARE": 0},
    "Each gain on its own": {"OWN_SHARE": 1},
    "No damping": {"damping": 0},
    "No warm-up": {"LONGEST_WARM_UP": 1},
    "No decay": {"decay": 0},
    "The same momentum without an end": {
        "LEAST_FIRST_WEIGHT_WITHOUT_END": step_size.LEAST_FIRST_WEIGHT
    },
}


def sweep(names: list[str]) -> dict[str, Setting]:
    """Each constant at half and at twice its value."""
    return {
        f"{name} = {factor * DEFAULTS[name]:g}": {name: factor * DEFAULTS[name]}
        for name in names
        for factor in (0.5, 2)
    }


@contextlib.contextmanager
def applied(values: Mapping[str, Any]) -> Iterator[None]:
    """Within it the package uses these values, which may be traced."""
    peak, measure = step_size.peak, sizes.Sampler.sizes
    limit, outgrown, decay = step_size.gain_limit, step_size.outgrown, step_size.decay

    def flat_peak(tensors: Any, sampler: sizes.Sampler, *others: Any) -> Any:
        typical, multiples = peak(tensors, sampler, *others)
        return typical * jnp.where(values["depth"], 1, sampler.kernels / USUAL_KERNELS), multiples

    def same_sizes(sampler: sizes.Sampler, sample: Any) -> Any:
        own, typical = measure(sampler, sample)
        return jnp.where(values["own_sizes"], own, typical), typical

    most = values["MOST_GAIN"]
    replaced = [
        *((module, name, values[name]) for name, module in CONSTANTS.items()),
        (step_size, "peak", flat_peak),
        (sizes.Sampler, "sizes", same_sizes),
        (step_size, "gain_limit", lambda *args: jnp.where(values["ramp"], limit(*args), most)),
        (step_size, "outgrown", lambda *args: jnp.where(values["outgrowing"], outgrown(*args), 1)),
        (step_size, "decay", lambda *args: jnp.where(values["decay"], decay(*args), 1)),
        (damping, "FLOOR", jnp.where(values["damping"], damping.FLOOR, 1)),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name, value in replaced:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield
