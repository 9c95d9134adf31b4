"""Checks the optimizers' arguments."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, Variable
from keras_adasgd.core.rate import CEILING, FLOOR, Bounds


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


def optional_number(name: str, value: Any, high: float) -> float | None:
    return None if value is None else number(name, value, 0, high, "[)")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return value


def bounds(lowest: Any, highest: Any) -> Bounds:
    lower = FLOOR if lowest is None else number("min_learning_rate", lowest, 0, CEILING)
    lower = max(lower, FLOOR)
    upper = CEILING if highest is None else number("max_learning_rate", highest, lower, CEILING)
    return Bounds(lower, upper)


def base_options(options: dict[str, Any]) -> dict[str, Any]:
    """Refuse what `keras.optimizers.Optimizer` would ignore."""
    options = dict(options)
    name = "gradient_accumulation_steps"
    options[name] = optional_count(name, options.get(name))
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
        loss, aux = result if has_aux else (result, ())
        if not keras.ops.is_tensor(loss):
            raise ValueError(
                f"The loss must be a tensor computed from the weights, not {type(loss).__name__}."
            )
        return loss, aux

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


def gradients(given: Sequence[Any], variables: Sequence[Variable]) -> list[Any]:
    """Return the gradients as tensors. Broadcasting would hide a list that is out of order."""
    different = set(map(id, variables))
    if not len(given) == len(variables) == len(different):
        raise ValueError(
            f"There must be one gradient for each variable, and no variable twice, but there are "
            f"{len(given)} gradients for {len(different)} different variables."
        )
    tensors = []
    for each, variable in zip(given, variables, strict=True):
        tensors.append(tensor := None if each is None else backend.as_gradient(each, variable))
        if tensor is not None and not backend.fits(tensor, variable):
            raise ValueError(
                f"The gradient for {getattr(variable, 'path', variable.name)} has the shape "
                f"{tuple(tensor.shape)}, not {tuple(variable.shape)}. Pass the gradients in the "
                "order of their variables."
            )
    return tensors
