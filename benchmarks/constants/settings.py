"""What can be varied in AdaAdam's rule."""

import dataclasses

from keras_adasgd.core.constants import Constants

Setting = dict[str, float]

DEFAULTS: Setting = dataclasses.asdict(Constants())
# Each turns one mechanism off.
ABLATIONS: dict[str, Setting] = {
    "Normalized kernels count in full": {"normalized_depth": 1},
    "No gain": {"gain_rate": 0},
    "The gain has no limits": {"most_gain": 1e6},
    "The limit is there from the start": {"ramp": 1e-6},
    "One gain for all tensors": {"own_share": 0},
    "Each gain on its own": {"own_share": 1},
    "No damping": {"damping_floor": 1},
    "No floor under the damping": {"damping_floor": 0.01},
    "No warm-up": {"warm_up_share": 1e-6},
}


def sweep(names: list[str]) -> dict[str, Setting]:
    """Each constant at half and at twice its value."""
    return {
        f"{name} = {factor * DEFAULTS[name]:g}": {name: factor * DEFAULTS[name]}
        for name in names
        for factor in (0.5, 2)
    }
