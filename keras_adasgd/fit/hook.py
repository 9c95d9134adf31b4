"""What the import changes in Keras. Each change acts only if one of our optimizers is involved.

An optimizer never sees the model, so we wrap methods of the classes that `keras.Model` inherits
from. Unlike a subclass or an attribute on the model, this keeps stock class names in saved files,
and survives loading, pickling and `clone_model`.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.backend import keras_private
from keras_adasgd.fit import loading, loss_scale, step
from keras_adasgd.fit.averages import Averages
from keras_adasgd.fit.repeats import Repeats
from keras_adasgd.fit.run_length import RunLength, optimizers_of
from keras_adasgd.fit.safekeeping import Safekeeping
from keras_adasgd.optimizers.adaadam import AdaAdam


def _fit(stock: Callable[..., Any], model: keras.Model, *args: Any, **kwargs: Any) -> Any:
    if not (optimizers := optimizers_of(model)):
        return stock(model, *args, **kwargs)
    call = inspect.signature(stock).bind(model, *args, **kwargs)
    call.apply_defaults()
    given = call.arguments
    first, last, steps = given["initial_epoch"], given["epochs"], given["steps_per_epoch"]
    theirs = _listed(given["callbacks"])
    lengths = [RunLength(optimizer, name, last, steps) for optimizer, name in optimizers.items()]
    with_extras = [optimizer for optimizer in optimizers if isinstance(optimizer, AdaAdam)]
    averages, safekeeping = Averages(with_extras, theirs, last - first, steps), Safekeeping()
    repeats = Repeats(with_extras, theirs, last - first, steps)
    # Ours come first, so that the user's find the logs complete.
    arranged = [*lengths, averages, repeats, *[safekeeping] * (backend.NAME == "jax"), *theirs]

    with contextlib.ExitStack() as stack:
        for length in lengths:
            stack.enter_context(length.throughout_fit(first))
        stack.enter_context(averages.throughout_fit())
        stack.callback(safekeeping.refill)
        given["callbacks"] = stack.enter_context(_rearranged(given["callbacks"], arranged, model))
        return stock(*call.args, **call.kwargs)


def _listed(callbacks: Any) -> list[Any]:
    if isinstance(callbacks, keras.callbacks.CallbackList):
        return callbacks.callbacks
    return keras.tree.flatten(callbacks) if callbacks else []


@contextlib.contextmanager
def _rearranged(callbacks: Any, arranged: list[Any], model: keras.Model) -> Iterator[Any]:
    """Yield the callbacks to give `fit`. A user's `CallbackList` is restored afterwards."""
    if not isinstance(callbacks, keras.callbacks.CallbackList):
        yield arranged
        return
    theirs, callbacks.callbacks = callbacks.callbacks, arranged
    for callback in callbacks.callbacks:
        if callback not in theirs:
            callback.set_model(model)
            callback.set_params({"steps": (callbacks.params or {}).get("steps")})
    try:
        yield callbacks
    finally:
        callbacks.callbacks = theirs


@functools.cache
def install() -> None:
    trainer, wrapper = keras_private.trainer_class(), keras.optimizers.LossScaleOptimizer
    keras_private.wrap(trainer, "fit", _fit)
    keras_private.wrap(trainer, "train_step", step.train_step)
    keras_private.wrap(keras.Model, "set_state_tree", loading.set_state_tree)
    for kind in (wrapper, getattr(keras.optimizers, "MultiOptimizer", None)):
        if kind:
            keras_private.wrap(kind, "load_own_variables", loading.load_wrapper)
    loss_scale.install()
