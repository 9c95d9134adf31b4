"""The hook through which stock models borrow the training step.

An optimizer never sees the model or the batch, so importing the package wraps four methods of the
trainer class that `keras.Model` inherits from. Each calls Keras's own unless the model holds one of
our optimizers. Unlike a subclass or an attribute on the model, this keeps stock class names in
saved files, and survives loading, pickling and `clone_model`.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.common import keras_private
from keras_adasgd.common.optimizer import status_of
from keras_adasgd.fit import loss_scale, scaling
from keras_adasgd.fit.averages import Averages
from keras_adasgd.fit.mixin import STEP_LOGS, AdaSGDMixin, takes_our_step
from keras_adasgd.fit.run_length import RunLength, statuses_of
from keras_adasgd.fit.safekeeping import Safekeeping

Method = Callable[..., Any]


def _train_step(stock: Method, model: keras.Model, *args: Any, **kwargs: Any) -> Any:
    return AdaSGDMixin.train_step(model, *args, **kwargs)


def _fit(stock: Method, model: keras.Model, *args: Any, **kwargs: Any) -> Any:
    call = inspect.signature(stock).bind(model, *args, **kwargs)
    call.apply_defaults()
    given = call.arguments
    statuses = statuses_of(model)
    # The parts of a `MultiOptimizer` share one loss, and take Keras's own training step.
    has_own_step = type(model).train_step is not keras.Model.train_step
    for status in statuses:
        status.begin_fit(is_game=has_own_step and len(statuses) > 1)
    added: list[keras.callbacks.Callback] = [
        RunLength(status, name, given["epochs"], given["steps_per_epoch"])
        for status, name in statuses.items()
    ]
    theirs, epochs = _listed(given["callbacks"]), given["epochs"] - given["initial_epoch"]
    averages = Averages(list(statuses), theirs, epochs, given["steps_per_epoch"])
    safekeeping = Safekeeping()
    added += [averages, safekeeping] if backend.NAME == "jax" else [averages]
    # Ours come first, so that the user's find the logs complete.
    arranged = added + scaling.bracketed(theirs, list(statuses), given["epochs"])

    with contextlib.ExitStack() as stack:
        for status in statuses:
            stack.callback(status.end_fit)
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


def _train_on_batch(stock: Method, model: keras.Model, *args: Any, **kwargs: Any) -> Any:
    """Return the same loss and metrics as under any other optimizer."""
    call = inspect.signature(stock).bind(model, *args, **kwargs)
    as_dict = call.arguments.get("return_dict", False)
    call.arguments["return_dict"] = True
    logs = stock(*call.args, **call.kwargs)
    for status in statuses_of(model):
        status.report()
    return logs if as_dict else keras_private.logs_as_list(model, _without_ours(model, logs))


def _epoch_logs(stock: Method, model: keras.Model, logs: Any) -> Any:
    """Keras logs an epoch's averages only if the step's logs hold nothing but metrics."""
    return stock(model, _without_ours(model, logs))


def _without_ours(model: keras.Model, logs: Any) -> Any:
    if not isinstance(logs, dict) or "rejection_rate" not in logs:
        return logs
    metrics = {metric.name for metric in model.metrics}
    return {key: value for key, value in logs.items() if key in metrics or key not in STEP_LOGS}


def _is_compiled_with_ours(model: keras.Model) -> bool:
    return status_of(getattr(model, "optimizer", None)) is not None


def _holds_ours(model: keras.Model) -> bool:
    return hasattr(model, "optimizer") and bool(statuses_of(model))


def _wrap(name: str, applies: Callable[[keras.Model], bool], ours: Method) -> None:
    trainer = keras_private.trainer_class()
    stock = getattr(trainer, name)

    @functools.wraps(stock)
    def method(self: keras.Model, *args: Any, **kwargs: Any) -> Any:
        if applies(self):
            return ours(stock, self, *args, **kwargs)
        return stock(self, *args, **kwargs)

    setattr(trainer, name, method)


@functools.cache
def install() -> None:
    loss_scale.install()
    _wrap("train_step", takes_our_step, _train_step)
    _wrap("fit", _holds_ours, _fit)
    _wrap("train_on_batch", _holds_ours, _train_on_batch)
    _wrap(keras_private.EPOCH_LOGS_METHOD, _is_compiled_with_ours, _epoch_logs)
