"""The warm-up and the final decay."""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core import run
from keras_adasgd.core.config import Config
from keras_adasgd.core.constants import Constants


class Clock(NamedTuple):
    """The counts of a run as real numbers. `count` and `age` include this step."""

    length: Tensor  # 0 if it is unknown.
    position: Tensor
    earlier: Tensor
    count: Tensor
    age: Tensor
    in_fit: Tensor


def clock(progress: run.State, steps: Tensor, age: Tensor, config: Config) -> Clock:
    counts = config.plan.length(progress), progress.position, progress.earlier, steps, age
    reals = (backend.fusion_barrier(backend.cast(count, config.layout.dtype)) for count in counts)
    return Clock._make([*reals, progress.in_epoch])


def counted_length(clock: Clock, constants: Constants) -> Tensor:
    """The length of which the warm-up and the gain's limits take their shares."""
    length = where(clock.length > 0, clock.length, constants.usual_run)
    return backend.minimum(length, constants.long_run)


def warm_up(clock: Clock, constants: Constants) -> Tensor:
    """A run shorter than SHORT_RUN warms up more slowly, together with those just before it.

    Its few steps could not make up for the harm of a long one to a model that is already trained.
    """
    steps = counted_length(clock, constants)
    slowly = (clock.earlier + clock.count) * steps / run.SHORT_RUN**2
    share = backend.minimum(clock.count / steps, slowly) / constants.warm_up_share
    return backend.minimum(share, 1)


def decay(clock: Clock, config: Config) -> Tensor:
    """The decay is 1 at first, and falls linearly to the last step. Later steps keep that size.

    A run without an end settles instead. In `fit` it need not: it will learn its end, or average.
    """
    start, constants = config.plan.local_phase_start, config.constants
    span = backend.maximum((1 - start) * clock.length, 1)
    linear = backend.minimum(backend.maximum(clock.length - clock.position, 1) / span, 1)
    settling = (1 + (clock.count - 1) / constants.settling) ** -0.5
    without_end = where(clock.in_fit, 1, backend.maximum(settling, constants.settled_share))
    if start in (0, 1):
        without_end = 1 if start else 1 / (1 + clock.position / constants.usual_run)
    return where(clock.length > 0, linear, without_end)
