"""Checks the optimizers' arguments."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.common import keras_private
from keras_adasgd.common.bounds import CEILING, FLOOR, Bounds
from keras_adasgd.common.run import Plan
from keras_adasgd.common.schedule import Shape

LOCAL_PHASE_START = 0.6


@dataclass(frozen=True)
class Settings:
    """The arguments that all our optimizers take, after their checks.

    Attributes:
        given_rate: The user's `learning_rate` or its schedule's peak, or None for the default.
        shape: The shape of the user's schedule, if there is one.
    """

    first_step_size: float
    given_rate: float | None
    shape: Shape | None
    smoothing_exponent: float
    shrink_factor: float
    bounds: Bounds
    plan: Plan


def number(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """`value` as a float, if it lies in the interval with these brackets."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        real = float(value)
        above = real >= low if ends[0] == "[" else real > low
        below = real <= high if ends[1] == "]" else real < high
        if above and below:
            return real
    raise ValueError(
        f"`{name}` must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
    )


def count(name: str, value: Any, *, other: str = "") -> int:
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and 0 < int(value) < 2**31
    ):
        return int(value)
    raise ValueError(f"`{name}` must be {other}an integer in [1, 2**31), not {value!r}.")


def optional_count(name: str, value: Any) -> int | None:
    return None if value is None else count(name, value, other="None or ")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return value


def shape(learning_rate: Any, local_phase_start: Any) -> Shape | None:
    """Return the shape of `learning_rate` if it is a schedule, and otherwise None."""
    if not isinstance(learning_rate, keras.optimizers.schedules.LearningRateSchedule):
        refuse_callable(learning_rate)
        return None
    if local_phase_start != LOCAL_PHASE_START:
        raise ValueError(
            "A schedule as `learning_rate` replaces the final decay, so `local_phase_start` has no "
            "effect. Leave one of them out."
        )
    return Shape(learning_rate)


def refuse_callable(learning_rate: Any) -> None:
    if callable(learning_rate):
        raise ValueError(
            "`learning_rate` cannot be a function, and can be a `LearningRateSchedule` only when "
            "the optimizer is made. To set the rate over time, use the callback "
            "`keras.callbacks.LearningRateScheduler`."
        )


def bounds(lowest: Any, highest: Any) -> Bounds:
    lower = FLOOR if lowest is None else number("min_learning_rate", lowest, 0, CEILING)
    lower = max(lower, FLOOR)
    upper = CEILING if highest is None else number("max_learning_rate", highest, lower, CEILING)
    return Bounds(lower, upper)


def base_options(options: dict[str, Any], *, needs_trials: bool) -> dict[str, Any]:
    """Refuse what `keras.optimizers.Optimizer` would ignore, or what cannot work with trials."""
    options = dict(options)
    name = "gradient_accumulation_steps"
    options[name] = optional_count(name, options.get(name))
    if needs_trials and options[name] is not None:
        raise ValueError(
            f"`{name}` cannot work with the paper's method: it evaluates the batch behind the "
            "gradient again, and the earlier batches are gone by then. Leave it out, or use "
            "AdaAdam."
        )
    unknown = options.keys() & {"beta_1", "beta_2", "epsilon", "amsgrad", "momentum", "nesterov"}
    if unknown:
        raise ValueError(
            f"This optimizer has no {' and no '.join(f'`{name}`' for name in sorted(unknown))}. "
            "Leave it out. The paper's AdaSGD has no momentum. AdaAdam has, and takes Adam's "
            "`beta_1`, `beta_2`, `epsilon` and `amsgrad`."
        )
    if "decay" in options:
        raise ValueError("Keras ignores `decay`. Leave it out, or use `weight_decay`.")
    for name in ("weight_decay", "clipnorm", "clipvalue", "global_clipnorm", "loss_scale_factor"):
        if options.get(name) is not None:
            ends = "[)" if name == "weight_decay" else "()"
            options[name] = number(name, options[name], 0, math.inf, ends)
    if "ema_momentum" in options:
        options["ema_momentum"] = number("ema_momentum", options["ema_momentum"], 0, 1)
    if "ema_overwrite_frequency" in options:
        name = "ema_overwrite_frequency"
        options[name] = optional_count(name, options[name])
    if not options.get("use_ema"):
        for name, default in (("ema_momentum", 0.99), ("ema_overwrite_frequency", None)):
            if options.get(name, default) != default:
                raise ValueError(f"`{name}` has no effect without `use_ema=True`. Set that too.")
    return options


def loss_function(loss_fn: Any, has_aux: bool) -> Callable[[], tuple[Tensor, Any]]:
    """Check the `loss_fn` of `minimize`, and wrap it so that it always returns `(loss, aux)`."""
    if not callable(loss_fn):
        raise ValueError(
            "`loss_fn` must be a function without arguments that computes the loss, so that it "
            f"can be evaluated again after the step. It is a {type(loss_fn).__name__}."
        )

    def function() -> tuple[Tensor, Any]:
        result = loss_fn()
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if is_pair != bool(has_aux):
            raise ValueError(
                "`loss_fn` must return a pair `(loss, aux)` with `has_aux=True`, and the loss "
                f"alone without. It returned a {type(result).__name__}."
            )
        return tuple(result) if has_aux else (result, ())

    return function


def variables(given: Any) -> list[Variable]:
    """Check the variables given to `minimize`, and remove duplicates."""
    listed = [] if backend.is_variable(given) else list(given)
    if not listed or not all(map(backend.is_variable, listed)):
        raise ValueError(
            "`variables` must be a list of at least one `keras.Variable`, or `tf.Variable` on "
            "TensorFlow. Build a model before taking its `trainable_variables`."
        )
    return list({id(variable): variable for variable in listed}.values())


def variables_for(
    gradients: Sequence[Any], given: Any, optimizer: keras.Optimizer
) -> list[Variable]:
    """Check the variables given to `apply`, which default to those of `build`."""
    if given is None and not optimizer.built:
        raise ValueError(
            "When passing `grads` without `variables`, the optimizer must already be built on a "
            "list of variables. Call `optimizer.build(trainable_variables)` first."
        )
    listed = keras_private.built_variables(optimizer) if given is None else list(given)
    if not len(gradients) == len(listed) == len(variables(listed)):
        raise ValueError(
            f"There must be one gradient for each variable, and no variable twice, but there are "
            f"{len(gradients)} gradients for {len(variables(listed))} different variables."
        )
    return listed
