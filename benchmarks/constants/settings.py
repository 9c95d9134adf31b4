"""What can be varied in AdaAdam's rule, and how a variation gets into the package."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any
from unittest import mock

import jax.numpy as jnp

from keras_adasgd.adaadam import damping, moments, sizes, step_size

Setting = dict[str, float]

_MODULES = {
    step_size: """RATE GAIN_RATE OWN_SHARE MOST_GAIN WARM_UP_SHARE
        RAMP USUAL_RUN LONG_RUN NORMALIZED_DEPTH LEAST_FIRST_WEIGHT CAUTION""",
    sizes: "SMALL_SHARE",
    damping: "WEIGHT FLOOR SLOPE_POWER",
}
# The empirical constants, each with its module.
CONSTANTS = {name: module for module, names in _MODULES.items() for name in names.split()}
# Mechanisms that no value of a constant turns off. 1 is on, and 0 is off.
SWITCHES = (
    *("depth", "own_sizes", "floor", "outgrowing", "falling", "decay"),
    *("damped_update", "oversized", "shorter_steps", "less_momentum"),
)
DEFAULTS: Setting = {name: getattr(module, name) for name, module in CONSTANTS.items()}
DEFAULTS |= dict.fromkeys(SWITCHES, 1.0)
# Without the term for depth, every network is given this depth.
USUAL_KERNELS = 3

ABLATIONS: dict[str, Setting] = {
    "No term for depth": {"depth": 0},
    "Normalized kernels count in full": {"NORMALIZED_DEPTH": 1},
    "One size for all tensors": {"own_sizes": 0},
    "No floor under a kernel's size": {"floor": 0},
    "No gain": {"GAIN_RATE": 0},
    "The gain cannot fall below 1": {"falling": 0},
    "The gain has no limits": {"MOST_GAIN": 1e6},
    "The limit is there from the start": {"RAMP": 1e-6},
    "The limit ignores the distance moved": {"outgrowing": 0},
    "One gain for all tensors": {"OWN_SHARE": 0},
    "Each gain on its own": {"OWN_SHARE": 1},
    "No damping": {"FLOOR": 1},
    "No floor under the damping": {"FLOOR": 0.01},
    "Oversized kernels are damped too": {"oversized": 0},
    "The update is not damped": {"damped_update": 0},
    "No warm-up": {"WARM_UP_SHARE": 1e-6},
    "No decay": {"decay": 0},
    "The same momentum without an end": {"less_momentum": 0},
    "The same step size without an end": {"shorter_steps": 0},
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
    """Make the package use these values within the block. They may be traced."""
    measure, oversized = sizes.Sampler.sizes, damping.Damping.oversized
    cautious, weights, floored = step_size.cautious, step_size.moment_weights, sizes.floored

    def switched(name: str, switch: str, otherwise: float) -> tuple[Any, str, Any]:
        function = getattr(step_size, name)
        return step_size, name, lambda *args: jnp.where(values[switch], function(*args), otherwise)

    def same_sizes(sampler: sizes.Sampler, sample: Any) -> Any:
        own, typical = measure(sampler, sample)
        return jnp.where(values["own_sizes"], own, typical), typical

    def shrunk(update: Any, shrink: Any) -> Any:
        return jnp.where(values["damped_update"], damping.shrunk(update, shrink), update)

    def moment_weights(count: Any, age: Any, settles: Any, exponent: float) -> Any:
        return weights(count, age, settles | (values["less_momentum"] == 0), exponent)

    replaced = [
        (step_size, "moment_weights", moment_weights),
        (step_size, "cautious", lambda a, b: jnp.where(values["shorter_steps"], cautious(a, b), a)),
        (sizes, "floored", lambda a, b: jnp.where(values["floor"], floored(a, b), a)),
        (damping.Damping, "oversized", lambda *args: values["oversized"] * oversized(*args)),
        *((module, name, values[name]) for name, module in CONSTANTS.items()),
        (sizes.Sampler, "sizes", same_sizes),
        (moments, "shrunk", shrunk),
        switched("depth", "depth", USUAL_KERNELS),
        switched("outgrown", "outgrowing", 1),
        switched("decay", "decay", 1),
        switched("least_gain", "falling", 1),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name, value in replaced:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield
