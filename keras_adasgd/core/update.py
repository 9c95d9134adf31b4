"""AdaAdam and AdaSOAP as two functions. docs/how-it-works/adaadam.md explains each factor.

    step size = rate / depth × the tensor's size × its gain × warm-up × decay
    weight   −= step size × (damped(Adam's or SOAP's direction for the damped gradient) + pull)

A *slot* is a weight's index among all weights.
"""

from collections.abc import Mapping
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, vectors
from keras_adasgd.core import adam, damping, restraint, rule, sample, soap
from keras_adasgd.core.config import Config
from keras_adasgd.core.moments import BySlot, Moments


class State(NamedTuple):
    rule: rule.State
    moments: BySlot[Moments]
    damping: damping.State
    restraint: restraint.State | None  # Only a run that repeats its data needs it.


class Outcome(NamedTuple):
    stepped: Tensor
    is_flat: Tensor  # The gradient was exactly zero.


def init(config: Config) -> State:
    """The state before the first step, in NumPy."""
    moments = [adam.init(slot, config) for slot in range(len(config.layout.shapes))]
    if config.rotation:
        moments = [own._replace(sides=soap.init(slot, config)) for slot, own in enumerate(moments)]
    return State(rule.init(config), moments, damping.init(config), None)


def update(
    gradients: Mapping[int, vectors.Part],
    weights: BySlot[Tensor],
    state: State,
    learning_rate: Tensor,
    config: Config,
    usable: Tensor | None = None,
) -> tuple[State, Outcome]:
    """Take one step, unless a gradient has NaN or Inf or `usable` is false.

    The entries of `weights` and of `state.moments` are replaced one by one, so that few temporaries
    exist at a time. PyTorch overwrites the old tensors.
    """
    observation = sample.observe(gradients, weights, config.layout)
    advanced, blend, *each = rule.advance(state.rule, observation, learning_rate, usable, config)
    step_sizes, epsilons = (backend.opaque_unstack(backend.on_device(v, weights[0])) for v in each)
    dampers = damping.dampers(state.damping, observation, blend, config)
    pulls, anchors = restraint.pulls(state.restraint, weights, advanced, observation, blend, config)
    moments, leading, last_rotated = state.moments, dict(state.damping), None
    if config.rotation:
        soap.refresh_if_due(moments, list(gradients), blend)

    for slot, gradient in gradients.items():
        if slot in dampers:
            gradient, leading[slot] = damping.damped(gradient, dampers[slot])
        gradient, own = vectors.scaled_or_zero(gradient, blend.outlier_scale), moments[slot]
        if own.sides:
            direction, own = soap.direction(own, gradient, epsilons[slot], blend, last_rotated)
        else:
            direction, own = adam.direction(own, gradient, epsilons[slot], blend)
        if slot in dampers:
            direction = damping.shrunk(direction, dampers[slot])
        if slot in pulls:
            direction = restraint.pulled(direction, weights[slot], pulls[slot])
        weight = vectors.moved(weights[slot], direction, step_sizes[slot], overwrite=True)
        weights[slot], moments[slot] = weight, own
        last_rotated = weight if own.sides else last_rotated
    outcome = Outcome(blend.stepped, backend.total(observation.squared_norms) == 0)
    return State(advanced, moments, leading, anchors), outcome
