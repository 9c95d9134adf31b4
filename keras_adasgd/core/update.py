"""One step of AdaAdam and AdaSOAP. docs/how-it-works/adaadam.md explains each factor.

    step size = rate / depth × the tensor's size × its gain × warm-up × decay
    weight   −= step size × (damped(Adam's or SOAP's direction for the damped gradient) + pull)

The gain rises while the gradient moves the tensor further from its start, and falls while it moves
the tensor back. With headroom it disregards the noise that the final decay will remove. The pull
restrains it on data that it has seen before. A *slot* is a weight's index among all weights.

`update` is the whole step. The Keras classes call its parts, `plan` and then `descend` for each
weight, so that they can store one weight's result before they compute the next.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Shrink, Tensor, vectors, where
from keras_adasgd.backend import computed_once as once
from keras_adasgd.core import damping, rate, restraint, run, soap
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.moments import Blend, Moments, momentum
from keras_adasgd.core.sizes import Layout, Observation, root_mean_square

# A kernel counts as normalized as far as its `radial_share` is below this. Chance alone gives 1.
LEAST_RADIAL_SHARE = 0.01
# Two measures of one tensor's sample may differ by this factor through chance alone.
SAMPLE_MARGIN = 1.25
# The lowest weight of a new gradient in v. It is Adam's 1 − β₂.
LEAST_SECOND_WEIGHT = 0.001
# ε is a share of the gradients' root mean square, so that the loss's scale does not matter.
RELATIVE_EPSILON = 1e-6
# Below this, a gradient's square is 0 in float32.
LEAST_EPSILON = 1e-18
# A new run keeps v if the squared gradient norm is within these factors of its mean.
SAME_SCALE = 1e-6, 900.0
# An outlier exceeds the recent peak of the gradients' norms by the first factor, or by the second
# during the first EARLY batches.
OUTLIER, EARLY_OUTLIER, EARLY = 30.0, 1000.0, 10
# A series of outliers counts as a change of scale once it is half as long as all training before
# it, within these limits.
LEAST_PATIENCE, MOST_PATIENCE = 3, 50
# The peak decays so slowly that a class that comes once in three thousand batches is remembered.
PEAK_DECAY = 0.999


@dataclass(frozen=True)
class Config:
    """All that stays the same from step to step. None leaves one of Adam's arguments to the rule.

    Attributes:
        default_rate: The value of `learning_rate` while the script says nothing about it. It is
            None if the script gave one.
        rotation: AdaSOAP's settings, or None for AdaAdam.
    """

    layout: Layout
    plan: run.Plan
    bounds: rate.Bounds
    default_rate: float | None
    beta_1: float | None
    beta_2: float | None
    epsilon: float | None
    amsgrad: bool
    smoothing_exponent: float
    rotation: soap.Settings | None
    constants: Constants


class Scalars(NamedTuple):
    squared_gradient_norm: Tensor = 0.0  # Smoothed like v.
    highest_squared_norm: Tensor = 0.0  # The highest that this has been.
    peak_norm: Tensor = 0.0
    typical_size: Tensor = 0.0
    age: Tensor = 0  # The gradients in v. A second run on the same weights counts on.
    steps: Tensor = 0  # The steps of this run.
    outliers: Tensor = 0  # In a row.
    unwarmed: Tensor = False  # An earlier release began this run without a warm-up.


class Tensors(NamedTuple):
    """What the rule knows of the weight tensors, with an entry or a row for each.

    Attributes:
        start: A sample of the tensor's entries at the start of the run.
        mean_squares: The mean square of its recent gradients.
        radial_shares: The recent mean of `radial_share`.
        highest_rates: Its longest step size in this run. The rule only records it.
    """

    start: Tensor
    sizes: Tensor
    log_gains: Tensor
    mean_squares: Tensor
    radial_shares: Tensor
    highest_rates: Tensor


class State(NamedTuple):
    """All state but the moments. A part that the configuration does not use is None."""

    run: run.State
    rate: rate.State
    scalars: Scalars
    tensors: Tensors
    damping: damping.State | None
    bursts: soap.Bursts | None
    restraint: restraint.State | None


class Step(NamedTuple):
    """One weight's step. The gradient is damped, and belongs to no one else."""

    gradient: vectors.Part
    size: Tensor
    epsilon: Tensor
    shrink: Shrink | None
    pull: restraint.Pull | None


def update(
    gradients: Mapping[int, vectors.Part],
    weights: Sequence[Tensor],
    moments: Sequence[Moments],
    state: State,
    learning_rate: Tensor,
    config: Config,
) -> tuple[list[Tensor], list[Moments], State]:
    """Take one step. A gradient with NaN or Inf enters no estimate, and moves no weight."""
    steps, blend, state = plan(gradients, weights, state, learning_rate, config)
    weights, moments = list(weights), list(moments)
    if config.rotation:
        for slot, new in soap.refreshed_if_due({slot: moments[slot] for slot in steps}, blend):
            moments[slot] = new
    for slot, step in steps.items():
        weights[slot], moments[slot] = descend(weights[slot], moments[slot], step, blend)
    return weights, moments, state


def plan(
    gradients: Mapping[int, vectors.Part],
    weights: Sequence[Tensor],
    state: State,
    learning_rate: Tensor,
    config: Config,
    usable: Tensor | None = None,
) -> tuple[dict[int, Step], Blend, State]:
    """Learn from the gradients, and work out each slot's step. None is taken unless `usable`."""
    seen = config.layout.observe(gradients, weights)
    small, rule = state._replace(damping=None, restraint=None), (config.layout, config.constants)
    learned, blend, sizes, epsilons = learn(small, seen, learning_rate, usable, config)
    damped, shrinks, directions = damping.damped(
        gradients, state.damping, seen.squared_norms, blend.stepped, *rule
    )
    anchors, pulls = None, {}
    if state.restraint:
        anchors = restraint.anchored(state.restraint, weights, config.layout)
        moved = learned.tensors.sizes, root_mean_square(learned.tensors.start - seen.weights)
        pulls = restraint.pulls(anchors, learned.run, *moved, blend, *rule)
    sizes, epsilons = (backend.shares(backend.placed(v, weights[0])) for v in (sizes, epsilons))
    steps = {}
    for slot in gradients:
        gradient = vectors.scaled_or_zero(damped.pop(slot), blend.shortening)
        extras = shrinks.get(slot), pulls.get(slot)
        steps[slot] = Step(gradient, sizes[slot], epsilons[slot], *extras)
    return steps, blend, learned._replace(damping=directions, restraint=anchors)


def descend(weight: Tensor, moments: Moments, step: Step, blend: Blend) -> tuple[Tensor, Moments]:
    precondition = soap.direction if moments.sides else adam_direction
    direction, moments = precondition(moments, step.gradient, step.epsilon, blend)
    direction = damping.shrunk(direction, step.shrink)
    if step.pull:
        direction = restraint.pulled(direction, weight, step.pull)
    return vectors.moved(weight, direction, step.size), moments


def adam_direction(
    moments: Moments, gradient: vectors.Part, epsilon: Tensor, blend: Blend
) -> tuple[Tensor, Moments]:
    """m / (√v + ε), where AMSGrad takes the highest that v has been."""
    mean = vectors.blended(moments.mean, gradient, blend.first_weight)
    square = divisor = vectors.blended_square(moments.square, gradient, blend.second_weight)
    if (highest := moments.highest) is not None:
        bias = backend.cast(blend.bias, square.dtype)
        new = backend.maximum(where(blend.forgets, 0, highest), bias * square)
        highest, divisor = where(blend.stepped, new, highest), new / bias
    direction = vectors.over_root(momentum(mean, gradient, blend), divisor, epsilon)
    return direction, Moments(mean, square, highest)


@backend.traced_if_eager
def learn(
    state: State, seen: Observation, learning_rate: Tensor, usable: Tensor | None, config: Config
) -> tuple[State, Blend, Tensor, Tensor]:
    """Return the new state, how to update the moments, and each tensor's step size and ε."""
    layout, constants, old = config.layout, config.constants, state.scalars
    progress, squared_norm = config.plan.at_step(state.run), backend.total(seen.squared_norms)
    stepped = squared_norm < math.inf
    stepped = once(stepped if usable is None else stepped & usable)

    forgets, outliers, peak_norm = screened(squared_norm, old, progress.restart)
    forgets = once(forgets)
    restart = progress.restart | forgets
    steps, age = where(restart, 1, old.steps + 1), where(forgets, 1, old.age + 1)
    numbers = config.plan.length(progress), progress.position, progress.earlier, steps, age
    clock = Clock._make(once(backend.cast(number, layout.dtype)) for number in numbers)

    factor = once(where(stepped, shortening(outliers, squared_norm, old.squared_gradient_norm), 0))
    squared_norm = factor**2 * squared_norm
    seen = seen._replace(
        gradients=factor * seen.gradients,
        squared_norms=factor**2 * seen.squared_norms,
        radial_slopes=factor * seen.radial_slopes,
    )

    is_first = once(restart | (old.typical_size == 0))  # As after a file of format 2.
    measure = functools.partial(layout.sizes, seen.weights, seen.squared_norms, constants)
    known = state.tensors.sizes, old.typical_size
    sizes, typical = map(once, backend.if_needed(is_first, measure, known))
    typical = size_of_run(old.typical_size, typical, is_first)
    tensors = started(state.tensors, is_first, seen, sizes, layout)
    script = rate.observed(state.rate, learning_rate, config.default_rate, restart)
    unwarmed = old.unwarmed & ~restart
    shape = where(unwarmed, 1, warm_up(clock, constants)) * decay(clock, progress.in_epoch, config)
    limit = rate.limit(script, config.default_rate, progress.unlimited)
    # A run that an earlier release began goes on at the depth that it had.
    untrained = where(progress.unlimited, 0, layout.untrained_share(tensors.start))
    base = constants.rate / depth(tensors, untrained, config)
    shown, step_sizes = step_sizes_of(base, tensors, typical, script, limit, shape, clock, config)
    tensors = tensors._replace(highest_rates=backend.maximum(tensors.highest_rates, step_sizes))

    first, second = moment_weights(clock, config)
    mean = (1 - second) * old.squared_gradient_norm + second * squared_norm
    highest = backend.maximum(where(forgets, 0, old.highest_squared_norm), mean)
    undone = newest_share = None
    if (room := headroom(untrained, progress, clock, config)) is not None:
        # A gain below 1 says that the steps are too long already, as in a sine network.
        undone = where(tensors.log_gains > 0, constants.undone_noise * room * step_sizes, 0)
        newest_share = once(constants.newest_share * room) if config.beta_1 is None else None
    tensors = observed(tensors, seen, highest, undone, clock, config)
    scalars = Scalars(mean, highest, peak_norm, typical, age, steps, outliers, unwarmed)
    blend = Blend(
        stepped,
        shortening=factor,
        first_weight=once(where(stepped, first, 0)),
        second_weight=once(where(stepped, second, 0)),
        forgets=stepped & (age == 1),
        is_flat=squared_norm == 0,
        newest_share=newest_share,
        bias=once(filled(config.beta_2, clock.age)) if config.amsgrad else None,
    )
    bursts = state.bursts
    if config.rotation and bursts is not None:
        is_tiny = layout.kernel_entries < constants.small_side**2  # It has hardly any pull.
        may_forget = (clock.length > 0) & (~run.repeats(progress) | is_tiny)
        turn, bursts = soap.turned(bursts, blend, squared_norm, age, may_forget, config.rotation)
        blend = blend._replace(turn=turn)

    state = State(
        run.advanced(progress, stepped),
        script._replace(shown=where(stepped, shown, script.shown)),
        vectors.either(stepped, scalars, old),
        vectors.either(stepped, tensors, state.tensors),
        state.damping,
        bursts,
        state.restraint,
    )
    epsilons = where(stepped, epsilons_of(tensors, highest, clock, config), 1)
    return state, blend, once(where(stepped, step_sizes, 0)), once(epsilons)


class Clock(NamedTuple):
    """The counts of `run.State` and `Scalars` as real numbers. The last two include this step."""

    length: Tensor  # 0 if it is unknown.
    position: Tensor
    earlier: Tensor
    count: Tensor
    age: Tensor


# The step size.


def step_sizes_of(
    base: Tensor,
    tensors: Tensors,
    typical_size: Tensor,
    script: rate.State,
    limit: Tensor,
    shape: Tensor,
    clock: Clock,
    config: Config,
) -> tuple[Tensor, Tensor]:
    """Return a typical kernel's step size, and each tensor's. `shape` is warm-up × decay."""
    constants, bounds = config.constants, config.bounds
    log_gain = backend.total(config.layout.mean_weights * tensors.log_gains)
    peak = base * typical_size * backend.exp(log_gain)
    peak = bounds.clip(where(clock.length > 0, peak, constants.caution * peak))
    typical = bounds.clip(rate.under_ceiling(script, rate.multiplier(script) * peak * shape))
    multiples = tensors.sizes / typical_size * backend.exp(tensors.log_gains - log_gain)
    # The limit has the same shape, or it would cut off the warm-up and the decay.
    limit = limit * shape
    shown, each = (backend.minimum(size, limit) for size in (typical, typical * multiples))
    return bounds.clip(shown), bounds.clip(each)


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


def warm_up(clock: Clock, constants: Constants) -> Tensor:
    """A run shorter than SHORT_RUN warms up more slowly, together with those just before it.

    Its few steps could not make up for the harm of a long one to a model that is already trained.
    """
    steps = counted_length(clock, constants)
    slowly = (clock.earlier + clock.count) * steps / run.SHORT_RUN**2
    share = backend.minimum(clock.count / steps, slowly) / constants.warm_up_share
    return backend.minimum(share, 1)


def counted_length(clock: Clock, constants: Constants) -> Tensor:
    length = where(clock.length > 0, clock.length, constants.usual_run)
    return backend.minimum(length, constants.long_run)


def decay(clock: Clock, in_fit: Tensor, config: Config) -> Tensor:
    """The decay is 1 at first, and falls linearly to the last step. Later steps keep that size.

    A run without an end settles instead. In `fit` it need not: it will learn its end, or average.
    """
    start, constants = config.plan.local_phase_start, config.constants
    span = backend.maximum((1 - start) * clock.length, 1)
    linear = backend.minimum(backend.maximum(clock.length - clock.position, 1) / span, 1)
    settling = (1 + (clock.count - 1) / constants.settling) ** -0.5
    without_end = where(in_fit, 1, backend.maximum(settling, constants.settled_share))
    if start in (0, 1):
        without_end = 1 if start else 1 / (1 + clock.position / constants.usual_run)
    return where(clock.length > 0, linear, without_end)


# The sizes and the gains.


def size_of_run(earlier: Tensor, measured: Tensor, is_first: Tensor) -> Tensor:
    """A size is measured on a run's first step, and is never above an earlier run's.

    Noise makes weights grow. A size that followed them from run to run would feed that growth.
    """
    return where(is_first & ((measured < earlier) | (earlier == 0)), measured, earlier)


def started(
    tensors: Tensors, is_first: Tensor, seen: Observation, sizes: Tensor, layout: Layout
) -> Tensors:
    """On a run's first step, begin at these weights."""
    return Tensors(
        start=where(is_first, seen.weights, tensors.start),
        sizes=size_of_run(tensors.sizes, sizes, is_first),
        log_gains=where(is_first, 0, tensors.log_gains),
        mean_squares=where(is_first, seen.squared_norms / layout.entries, tensors.mean_squares),
        radial_shares=where(is_first, 1, tensors.radial_shares),
        highest_rates=where(is_first, 0, tensors.highest_rates),
    )


def observed(
    tensors: Tensors,
    seen: Observation,
    highest: Tensor,
    undone: Tensor | None,
    clock: Clock,
    config: Config,
) -> Tensors:
    """Take in a gradient.

    Args:
        highest: The peak of the smoothed squared gradient norm.
        undone: The part of each step size whose noise the gain disregards.
    """
    layout, constants = config.layout, config.constants
    mean_squares, shares = tensors.mean_squares, tensors.radial_shares
    weight = constants.least_first_weight
    mean_squares = mean_squares + weight * (seen.squared_norms / layout.entries - mean_squares)
    weight = backend.maximum(1 / clock.count, weight)
    shares = shares + weight * (radial_share(seen, layout) - shares)

    way_back = tensors.start - seen.weights
    distances = root_mean_square(way_back)
    # Dividing by the norm of those before it lets a rare large gradient outweigh many small ones.
    norms = backend.sqrt(tensors.mean_squares) * distances
    slopes = seen.gradients * way_back
    if undone is not None:  # The noise of steps of size α takes about α |g| / 2 off a slope.
        slopes = slopes + undone[:, None] / 2 * abs(seen.gradients)
    cosines = where(norms > 0, backend.row_means(slopes) / norms, 0)
    shared = backend.total(layout.mean_weights * cosines)
    cosines = constants.own_share * cosines + (1 - constants.own_share) * shared
    # Long steps gain nothing once the gradient has vanished, and wreck the fit if it returns.
    floor, recent = constants.vanished**2 * highest, backend.total(layout.entries * mean_squares)
    cosines = cosines - where(floor > 0, floor / (floor + recent), 0)
    gains = backend.exp(tensors.log_gains + constants.gain_rate / backend.sqrt(clock.age) * cosines)
    least, most = gain_limits(distances, tensors.sizes, clock, constants)
    most = most * held_back(tensors, clock, config)
    gains = backend.maximum(backend.minimum(gains, most), least)
    return tensors._replace(
        log_gains=backend.log(gains), mean_squares=mean_squares, radial_shares=shares
    )


def gain_limits(
    distances: Tensor, sizes: Tensor, clock: Clock, constants: Constants
) -> tuple[Tensor, Tensor]:
    """The upper limit starts at 1, because all early gradients ask for longer steps.

    In a run without an end it also returns to 1, since no decay will take those steps back. If a
    tensor has moved by more than once its size, the limit grows by the same factor, but at most by
    a power of the step count. Otherwise a gradient of one sign gives exponential growth. Without an
    end, growth beyond a size of 1 is slow, or a learned temperature would run away.
    """
    share = clock.count / counted_length(clock, constants)
    power = backend.minimum(share / constants.warm_up_share, 1)
    power = where(clock.length > 0, power, power * backend.maximum(1 - share, 0))
    without_end = backend.minimum(
        backend.maximum(1 / sizes, clock.count / constants.settling), clock.count
    )
    most_growth = where(clock.length > 0, clock.count * backend.sqrt(clock.count), without_end)
    growth = backend.maximum(backend.minimum(distances / sizes, most_growth), 1)
    return 1 / constants.most_gain, growth * constants.most_gain**power


def held_back(tensors: Tensors, clock: Clock, config: Config) -> Tensor:
    """A factor on the upper limit, which at first undoes the raise of a kernel that starts small.

    The first gradient cannot tell a small start from a small unit. So the gain has to earn the
    raise, and does if the gradients still ask for longer steps after the first few.
    """
    share = clock.count / counted_length(clock, config.constants)
    power = backend.maximum(1 - share / config.constants.held_share, 0)
    shown = SAMPLE_MARGIN * root_mean_square(tensors.start) / tensors.sizes
    return where(config.layout.has_slope & (shown > 0), backend.minimum(shown, 1), 1) ** power


def radial_share(seen: Observation, layout: Layout) -> Tensor:
    """The share of ‖g‖² that points along w, over the share of an average direction.

    It is 0 where a normalization follows, since the loss then ignores the kernel's length.
    """
    usual = backend.sqrt(seen.squared_norms) * root_mean_square(seen.weights)
    share = backend.minimum(abs(seen.radial_slopes) / usual, 1) ** 2
    return where(layout.has_slope & (usual > 0), share, 1)


# What enters the moments.


def screened(squared_norm: Tensor, old: Scalars, restart: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return whether v belongs to data of another scale, the outliers in a row, and the peak."""
    norm = backend.sqrt(squared_norm)
    huge = exceeds(norm, old.peak_norm, old.age) & ~restart
    is_outlier = huge & is_patient(old.outliers, old.age)
    lowest, highest = (factor * old.squared_gradient_norm for factor in SAME_SCALE)
    # The very first batch cannot be compared with anything, so it may have been the outlier.
    is_lower = (squared_norm > 0) & (squared_norm < lowest) & (restart | (old.age == 1))
    forgets = is_lower | (restart & (squared_norm > highest)) | (huge & ~is_outlier)
    # The peak rises after a series of outliers, so a rare class soon counts in full.
    peak = where(old.outliers > 0, OUTLIER * old.peak_norm, PEAK_DECAY * old.peak_norm)
    peak = where(is_outlier, old.peak_norm, where(forgets, norm, backend.maximum(peak, norm)))
    return forgets, where(is_outlier, old.outliers + 1, 0), peak


def exceeds(size: Tensor, peak: Tensor, batches: Tensor) -> Tensor:
    return (peak > 0) & (size > where(batches < EARLY, EARLY_OUTLIER * peak, OUTLIER * peak))


def is_patient(outliers: Tensor, batches: Tensor) -> Tensor:
    return (outliers < LEAST_PATIENCE) | ((outliers < MOST_PATIENCE) & (2 * outliers + 1 < batches))


def shortening(outliers: Tensor, squared_norm: Tensor, usual: Tensor) -> Tensor:
    """The k-th outlier in a row gets 1/k of the usual length, so that it cannot fill v for good."""
    count = backend.cast(outliers, usual.dtype)
    return where(count > 0, backend.sqrt(backend.minimum(usual / squared_norm, 1)) / count, 1)


def moment_weights(clock: Clock, config: Config) -> tuple[Tensor, Tensor]:
    """The new gradient's weights in m and in v. The first has all, so there is no bias."""
    constants, beta_1, beta_2 = config.constants, config.beta_1, config.beta_2
    if beta_1 is None:
        first = backend.maximum(clock.count**-0.5, constants.least_first_weight)
        first = where(clock.length > 0, first, backend.maximum(first, 1 - constants.caution))
    else:
        first = where(clock.count > 1, (1 - beta_1) / filled(beta_1, clock.count), 1)
    if beta_2 is None:
        return first, backend.maximum(clock.age**-config.smoothing_exponent, LEAST_SECOND_WEIGHT)
    return first, where(clock.age > 1, (1 - beta_2) / filled(beta_2, clock.age), 1)


def epsilons_of(tensors: Tensors, highest: Tensor, clock: Clock, config: Config) -> Tensor:
    """Each tensor's ε, in its own units. A given ε acts on v without its bias correction.

    At a loss of 0 the gradient vanishes, and v follows it. ε does not, or the steps would stay long
    until one wrecks the model. `highest` is the peak of the smoothed squared gradient norm.
    """
    if config.epsilon is not None:
        bias = filled(config.beta_2, clock.age)
        epsilon = max(config.epsilon, LEAST_EPSILON) / backend.sqrt(bias)
        return backend.zeros_like(tensors.sizes) + epsilon
    units = backend.sqrt(tensors.mean_squares) * tensors.sizes
    scale = backend.total(config.layout.mean_weights * units)
    recent = backend.total(config.layout.entries * tensors.mean_squares)
    at_peak = backend.sqrt(where(recent > 0, tensors.mean_squares / recent, 0) * highest)
    least = backend.maximum(config.constants.vanished * at_peak, LEAST_EPSILON)
    return backend.maximum(RELATIVE_EPSILON * scale / tensors.sizes, least)


def filled(beta: float | None, count: Tensor) -> Tensor:
    """1 − βᵏ, which a plain subtraction would round away for a β near 1. None is Adam's β₂."""
    beta = 1 - LEAST_SECOND_WEIGHT if beta is None else beta
    return -backend.expm1(count * math.log(max(beta, 1e-30)))
