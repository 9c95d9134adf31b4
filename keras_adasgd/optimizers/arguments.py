"""Checks the optimizers' arguments."""

import math
import numbers
from typing import Any

import keras

from keras_adasgd.rules.bookkeeping.bounds import CEILING, FLOOR, Bounds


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


def count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and 0 < int(value) < 2**31
    ):
        return int(value)
    raise ValueError(f"`{name}` must be None or an integer in [1, 2**31), not {value!r}.")


def refuse_schedule(learning_rate: Any) -> None:
    if callable(learning_rate):
        raise ValueError(
            "`learning_rate` cannot be a schedule or a function: this optimizer measures its own "
            "step size, and takes a number only as its first guess. Leave it out. To scale the "
            "steps over time, use the callback `keras.callbacks.LearningRateScheduler`."
        )


def bounds(lowest: Any, highest: Any) -> Bounds:
    lower = FLOOR if lowest is None else number("min_learning_rate", lowest, 0, CEILING)
    lower = max(lower, FLOOR)
    upper = CEILING if highest is None else number("max_learning_rate", highest, lower, CEILING)
    return Bounds(lower, upper)


def base_options(options: dict[str, Any]) -> dict[str, Any]:
    """Refuse what `keras.optimizers.Optimizer` would ignore, or what cannot work with trials."""
    options = dict(options)
    if options.get("gradient_accumulation_steps") is not None:
        raise ValueError(
            "`gradient_accumulation_steps` cannot work: a trial evaluates the batch behind the "
            "gradient again, and the earlier batches are gone by then. Leave it out. The step size "
            "adapts to small batches, and several devices can share a large one."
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
        options[name] = count(name, options[name])
    if not options.get("use_ema"):
        for name, default in (("ema_momentum", 0.99), ("ema_overwrite_frequency", None)):
            if options.get(name, default) != default:
                raise ValueError(f"`{name}` has no effect without `use_ema=True`. Set that too.")
    return options


def serialized_preconditioner(preconditioner: Any) -> Any:
    if preconditioner is None or isinstance(preconditioner, str):
        return preconditioner
    name = getattr(preconditioner, "__name__", None)
    if not hasattr(preconditioner, "get_config") and name in (None, "<lambda>"):
        raise ValueError(
            f"The preconditioner {preconditioner!r} cannot be saved. Make it a named function, or "
            "give its class `get_config` and `from_config`, and decorate either with "
            "`keras.saving.register_keras_serializable()`. `model.save_weights` works without."
        )
    return keras.saving.serialize_keras_object(preconditioner)
