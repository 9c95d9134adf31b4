"""What surrounds Keras's own training step, for a model that is compiled with our optimizers."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.adasgd.mixin import AdaSGDMixin
from keras_adasgd.adasgd.optimizer import AdaSGD
from keras_adasgd.backend import Tensor, keras_private, where
from keras_adasgd.optimizers.base import ours, ours_within


def train_step(stock: Callable[..., Any], model: keras.Model, *args: Any, **kwargs: Any) -> Any:
    """Hand AdaSGD its batch. For the others, keep NaN and Inf out of statistics and metrics.

    The step's own logs still show a NaN, for `TerminateOnNaN` to see.
    """
    optimizer = getattr(model, "optimizer", None)
    if isinstance(ours(optimizer), AdaSGD):
        return AdaSGDMixin.train_step(model, *args, **kwargs)
    if not ours_within(optimizer):
        return stock(model, *args, **kwargs)
    guarded = _guarded_stateless if backend.NAME == "jax" else _guarded
    return guarded(stock, model, *args, **kwargs)


def _guarded(stock: Callable[..., Any], model: keras.Model, data: Any) -> Any:
    statistics, metrics = keras_private.statistics(model), model.metrics_variables
    before = {id(variable): backend.snapshot(variable) for variable in statistics + metrics}
    with _without_void_update(model):
        logs = stock(model, data)
    if backend.NAME == "tensorflow":  # There the first step makes the variables.
        statistics, metrics = keras_private.statistics(model), model.metrics_variables
    loss = backend.read(keras_private.loss_tracker(model).total)
    has_loss = backend.isfinite(backend.small(loss))
    for variable in statistics:
        new = backend.read(variable)
        variable.assign(_finite(new, before.get(id(variable), 0)))
    if backend.is_eager(loss) and not backend.makes_host_wait(loss) and has_loss:
        return logs
    for variable in metrics:
        variable.assign(where(has_loss, backend.read(variable), before.get(id(variable), 0)))
    return logs


@contextlib.contextmanager
def _without_void_update(model: keras.Model) -> Iterator[None]:
    """TensorFlow discards a trace that makes variables, so the update need not be traced in it.

    An unbuilt layer may initialize itself from the data, and that trace is then run after all.
    """
    unbuilt = [optimizer for optimizer in ours_within(model.optimizer) if not optimizer.built]
    for optimizer in unbuilt:
        optimizer._may_skip_trace = all(layer.built for layer in keras_private.all_layers(model))
    try:
        yield
    finally:
        for optimizer in unbuilt:
            optimizer._may_skip_trace = False


def _guarded_stateless(stock: Callable[..., Any], model: keras.Model, state: Any, data: Any) -> Any:
    logs, (weights, others, of_optimizer, metrics) = stock(model, state, data)
    statistics = set(map(id, keras_private.statistics(model)))
    others = [
        _finite(new, old) if id(variable) in statistics else new
        for variable, new, old in zip(model.non_trainable_variables, others, state[1], strict=True)
    ]
    totals = dict(zip(map(id, model.metrics_variables), metrics, strict=True))
    has_loss = backend.isfinite(totals.get(id(keras_private.loss_tracker(model).total), 0.0))
    metrics = [where(has_loss, new, old) for new, old in zip(metrics, state[3], strict=True)]
    return logs, (weights, others, of_optimizer, metrics)


def _finite(new: Tensor, old: Tensor) -> Tensor:
    return where(backend.isfinite(new), new, old)
