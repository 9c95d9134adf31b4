"""What surrounds Keras's own training step, for a model that is compiled with our optimizers."""

from collections.abc import Callable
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
    before = _before_step(model)
    logs = stock(model, data)
    _after_step(model, before)
    return logs


@backend.uncompiled
def _before_step(model: keras.Model) -> dict[int, Tensor]:
    for optimizer in ours_within(model.optimizer):
        # TensorFlow discards a trace that makes variables, so the update need not be traced in it.
        # But an unbuilt layer may initialize itself from the data, and that trace is then run.
        optimizer.may_skip_trace = not optimizer.built and all(
            layer.built for layer in keras_private.all_layers(model)
        )
    variables = keras_private.statistics(model) + model.metrics_variables
    return {id(variable): backend.snapshot(variable) for variable in variables}


@backend.uncompiled
def _after_step(model: keras.Model, before: dict[int, Tensor]) -> None:
    """A variable that the step has made is not in `before`."""
    for variable in keras_private.statistics(model):
        variable.assign(_finite(backend.read(variable), before.get(id(variable), 0)))
    loss = backend.read(keras_private.loss_tracker(model).total)
    has_loss = backend.isfinite(backend.maybe_numpy(loss))
    if not (backend.is_eager(loss) and not backend.makes_host_wait(loss) and has_loss):
        for variable in model.metrics_variables:
            variable.assign(where(has_loss, backend.read(variable), before.get(id(variable), 0)))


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
