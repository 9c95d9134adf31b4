"""Puts each tensor's step size together from its factors."""

import math

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core import rate, run, schedule
from keras_adasgd.core.config import Config
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.gains import Tensors
from keras_adasgd.core.schedule import Clock

# A kernel counts as normalized as far as its radial share is below this. Chance alone gives 1.
LEAST_RADIAL_SHARE = 0.01


def step_sizes(
    tensors: Tensors,
    typical_size: Tensor,
    untrained: Tensor,
    script: rate.State,
    clock: Clock,
    config: Config,
) -> tuple[Tensor, Tensor]:
    """Return a typical kernel's step size, and each tensor's."""
    constants, bounds = config.constants, config.bounds
    log_gain = backend.total(config.layout.mean_weights * tensors.log_gains)
    peak = constants.rate / depth(tensors, untrained, config) * typical_size * backend.exp(log_gain)
    peak = bounds.clip(where(clock.length > 0, peak, constants.caution * peak))
    schedule_factor = schedule.warm_up(clock, constants) * schedule.decay(clock, config)
    typical = bounds.clip(script.share * peak * schedule_factor)
    multiples = tensors.sizes / typical_size * backend.exp(tensors.log_gains - log_gain)
    # A constant limit would cut off the warm-up and the decay.
    limit = rate.limit(script, config.default_rate) * schedule_factor
    typical, each = (backend.minimum(size, limit) for size in (typical, typical * multiples))
    return bounds.clip(typical), bounds.clip(each)


def depth(tensors: Tensors, untrained: Tensor, config: Config) -> Tensor:
    """The number of kernels, and at least 1. A normalization undoes most of a step's harm.

    A trained model can bear the steps of all its layers together only if each is short. An
    `untrained` one has nothing to lose, so its depth counts as the square root.
    """
    shares = backend.minimum(tensors.radial_shares / LEAST_RADIAL_SHARE, 1)
    each = backend.maximum(shares, config.constants.normalized_depth)
    count = backend.maximum(backend.total(where(config.layout.is_kernel, each, 0)), 1)
    return count / backend.maximum(count / config.constants.shallow_depth, 1) ** (untrained / 2)


def headroom(untrained: Tensor, progress: run.State, clock: Clock, config: Config) -> Tensor | None:
    """How far the run may exceed the steps that are best for the next few batches, from 0 to 1.

    Long steps teach an untrained model sooner, and the final decay then removes their noise. Depth
    leaves the room for that, since it makes each kernel's step short. Under a pull the gain needs
    no help. None stands for a 0 that is known before the run.
    """
    kernels = len(config.layout.kernels)
    if kernels <= Constants.shallow_depth or config.plan.local_phase_start == 1:
        return None
    room = untrained * (1 - math.sqrt(Constants.shallow_depth / kernels))
    return where((clock.length > 0) & ~run.repeats(progress), room, 0)
