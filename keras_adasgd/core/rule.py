"""The rule for the step sizes: all of a step that needs only scalars and samples."""

import math
from typing import Any, NamedTuple

import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, fusion_barrier, vectors, where
from keras_adasgd.core import adam, gains, outliers, rate, run, schedule, sizes, soap, step_size
from keras_adasgd.core.config import Config
from keras_adasgd.core.gains import Tensors
from keras_adasgd.core.layout import SAMPLE
from keras_adasgd.core.moments import Blend
from keras_adasgd.core.sample import Observation


class Scalars(NamedTuple):
    squared_gradient_norm: Tensor = 0.0  # Smoothed like v.
    highest_squared_norm: Tensor = 0.0  # The highest that this has been.
    peak_norm: Tensor = 0.0
    typical_size: Tensor = 0.0
    untrained: Tensor = 0.0  # The share of untrained vectors at the start of the run.
    age: Tensor = 0  # The gradients in v. A second run on the same weights counts on.
    steps: Tensor = 0  # The steps of this run.
    outliers: Tensor = 0  # In a row.


class State(NamedTuple):
    run: run.State
    rate: rate.State
    scalars: Scalars
    tensors: Tensors
    bursts: soap.Bursts | None


def init(config: Config) -> State:
    count, dtype = len(config.layout.shapes), config.layout.dtype

    def typed(kind: Any) -> Any:
        dtypes = {bool: "bool", int: "int32", float: dtype}
        return kind._make(np.array(value, dtypes[type(value)]) for value in kind())

    tensors = Tensors(np.zeros((count, SAMPLE), dtype), *np.zeros((5, count), dtype))
    bursts = typed(soap.Bursts) if config.rotation else None
    return State(typed(run.State), typed(rate.State), typed(Scalars), tensors, bursts)


@backend.traced_if_eager
def advance(
    state: State, seen: Observation, learning_rate: Tensor, usable: Tensor | None, config: Config
) -> tuple[State, Blend, Tensor, Tensor]:
    """Return the new state, how to update the moments, and each tensor's step size and ε."""
    old, progress = state.scalars, config.plan.at_step(state.run)
    squared_norm = backend.total(seen.squared_norms)
    is_finite = squared_norm < math.inf
    stepped = fusion_barrier(is_finite if usable is None else is_finite & usable)

    forgets, in_a_row, peak_norm = outliers.screened(squared_norm, old, progress.restart)
    scale = outliers.scale(in_a_row, squared_norm, old.squared_gradient_norm)
    scale = fusion_barrier(where(stepped, scale, 0))
    seen, squared_norm = seen.scaled(scale), scale**2 * squared_norm

    restart = progress.restart | forgets
    steps, age = where(restart, 1, old.steps + 1), where(forgets, 1, old.age + 1)
    clock = schedule.clock(progress, steps, age, config)
    tensors, typical, untrained = _started(state, restart, seen, config)
    script = rate.observed(state.rate, learning_rate, config.default_rate, progress.position)
    logged, step_sizes = step_size.step_sizes(tensors, typical, untrained, script, clock, config)

    first, second = adam.moment_weights(clock, config)
    mean = (1 - second) * old.squared_gradient_norm + second * squared_norm
    highest = backend.maximum(where(forgets, 0, old.highest_squared_norm), mean)
    headroom = step_size.headroom(untrained, progress, clock, config)
    tensors = gains.advance(tensors, seen, step_sizes, highest, headroom, clock, config)
    newest = None
    if headroom is not None and config.beta_1 is None:
        newest = fusion_barrier(config.constants.newest_share * headroom)
    blend = Blend(
        stepped,
        outlier_scale=scale,
        first_weight=fusion_barrier(where(stepped, first, 0)),
        second_weight=fusion_barrier(where(stepped, second, 0)),
        forgets=stepped & (age == 1),
        newest=newest,
        bias_correction=adam.bias_correction(config.beta_2, clock.age) if config.amsgrad else None,
    )
    bursts = state.bursts
    if bursts is not None:
        blend, bursts = soap.with_weights(blend, bursts, squared_norm, age, progress, config)

    scalars = Scalars(mean, highest, peak_norm, typical, untrained, age, steps, in_a_row)
    state = State(
        run.advanced(progress, stepped),
        script._replace(step_size=where(stepped, logged, script.step_size)),
        vectors.either(stepped, scalars, old),
        vectors.either(stepped, tensors, state.tensors),
        bursts,
    )
    epsilons = where(stepped, adam.epsilons(tensors, highest, clock, config), 1)
    return state, blend, fusion_barrier(where(stepped, step_sizes, 0)), fusion_barrier(epsilons)


def _started(
    state: State, restart: Tensor, seen: Observation, config: Config
) -> tuple[Tensors, Tensor, Tensor]:
    """Return the tensors, the typical size and the untrained share, which a first step measures."""
    tensors, old, layout = state.tensors, state.scalars, config.layout
    is_first = fusion_barrier(restart | (old.typical_size == 0))

    def measure() -> tuple[Tensor, Tensor, Tensor]:
        found = sizes.measured(seen.weights, seen.squared_norms, layout, config.constants)
        return *found, sizes.untrained_share(seen.weights, layout)

    def lower(earlier: Tensor, measured: Tensor) -> Tensor:
        # Noise makes weights grow. A size that followed them from run to run would feed that.
        return where(is_first & ((measured < earlier) | (earlier == 0)), measured, earlier)

    known = tensors.sizes, old.typical_size, old.untrained
    each, typical, untrained = map(fusion_barrier, backend.if_needed(is_first, measure, known))
    tensors = Tensors(
        start=where(is_first, seen.weights, tensors.start),
        sizes=lower(tensors.sizes, each),
        log_gains=where(is_first, 0, tensors.log_gains),
        mean_squares=where(is_first, seen.squared_norms / layout.entries, tensors.mean_squares),
        radial_shares=where(is_first, 1, tensors.radial_shares),
        highest_rates=where(is_first, 0, tensors.highest_rates),
    )
    return tensors, lower(old.typical_size, typical), where(is_first, untrained, old.untrained)
