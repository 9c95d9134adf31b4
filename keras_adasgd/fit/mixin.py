"""The training step."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.backend import Tensor
from keras_adasgd.common import effects, keras_private
from keras_adasgd.common.optimizer import needs_trials, ours, step_on_loss
from keras_adasgd.fit import agreement

STEP_LOGS = ("learning_rate", "rejection_rate")


def takes_our_step(model: keras.Model) -> bool:
    """Whether to replace Keras's training step, which gives the optimizer only gradients."""
    optimizer = getattr(model, "optimizer", None)
    return needs_trials(optimizer) or (bool(ours(optimizer)) and not backend.in_several_processes())


class AdaSGDMixin:
    """Gives a `keras.Model` the training step that this package's optimizers need.

    You do not need this mixin, because every model gets that step when it is compiled with one of
    our optimizers. It only makes the dependence explicit. With any other optimizer it changes
    nothing.

    ```python
    class Classifier(AdaSGDMixin, keras.Model): ...
    ```
    """

    def train_step(self: Any, *args: Any, **kwargs: Any) -> Any:
        """Takes `(data)`, or `(state, data)` on JAX, like Keras's own."""
        if not takes_our_step(self):
            stock: Any = super()
            return stock.train_step(*args, **kwargs)
        step = _stateless_step if backend.NAME == "jax" else _step
        return step(self, *args, **kwargs)


def _stateless_step(model: keras.Model, state: Any, data: Any) -> tuple[dict[str, Tensor], Any]:
    groups = (
        model.trainable_variables,
        model.non_trainable_variables,
        model.optimizer.variables,
        model.metrics_variables,
    )
    mapping = [
        pair
        for variables, values in zip(groups, state, strict=True)
        for pair in zip(variables, values, strict=True)
    ]
    with keras.StatelessScope(mapping) as scope:
        logs = _step(model, data)
    return logs, tuple([scope.get_current_value(v) for v in variables] for variables in groups)


@backend.uncompiled
def _step(model: keras.Model, data: Any) -> dict[str, Tensor]:
    backend.check_distribution()
    x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
    size = keras.ops.shape(next(leaf for leaf in keras.tree.flatten(x) if leaf is not None))[0]

    def forward() -> tuple[Tensor, Any]:
        y_pred, loss = keras_private.predict_and_loss(model, x, y, sample_weight)
        return loss, y_pred

    if not model.optimizer.built:
        # An unbuilt layer may initialize itself from the data, and then the trace must be run.
        layers_built = all(layer.built for layer in keras_private.all_layers(model))
        if model.trainable_weights or not layers_built:
            logs = _build(model, forward, size, (x, y, sample_weight))
            if layers_built and backend.voids_trace(model.optimizer.variables[-1]):
                return logs | dict.fromkeys(STEP_LOGS, backend.constant(0, "float32"))

    variables = model.trainable_weights
    if not variables:
        warnings.warn("The model does not have any trainable weights.", stacklevel=2)
        loss, y_pred = forward()
        return _update_metrics(model, loss, size, (x, y, y_pred, sample_weight))

    share, weightless = _weigh(size, sample_weight)
    # A `compute_loss` of the user's own may read the outputs in any way.
    loss = model.loss if type(model).compute_loss is keras.Model.compute_loss else None
    batch, step_logs = step_on_loss(
        model.optimizer,
        backend.compiled(forward) if model.jit_compile and not model.run_eagerly else forward,
        variables,
        functools.partial(agreement.counted, loss, y),
        compute_dtypes=_other_dtypes(model, {variable.dtype for variable in variables}),
        share=share,
        weightless=weightless,
        # Only TensorFlow has graphs in which Keras's variables can be assigned unseen.
        state=model.non_trainable_variables if backend.NAME == "tensorflow" else (),
    )

    # These logs show a NaN, for `TerminateOnNaN` to see. The epoch's averages leave it out.
    with effects.RecordingScope() as scope, backend.without_gradients():
        logs = _update_metrics(model, batch.local_loss, size, (x, y, batch.outputs, sample_weight))
    finite = backend.isfinite(batch.loss)
    effects.commit(scope.effects.values(), usable=finite, finite_loss=finite)
    return {**logs, **step_logs}


def _build(
    model: keras.Model, forward: Callable[[], tuple[Tensor, Any]], size: Tensor, batch: tuple
) -> dict[str, Tensor]:
    """Make all variables, since a gradient can only be asked for afterwards."""
    x, y, sample_weight = batch
    # A scope forbids some ways of making variables. A trace that is discarded needs no scope.
    with effects.RecordingScope() if backend.is_eager(size) else contextlib.nullcontext():
        logs = model.compute_metrics(x, y, forward()[1], sample_weight)
    with backend.outside_graph():
        model.optimizer.build(model.trainable_weights)
    return logs


def _other_dtypes(model: keras.Model, known: set[str]) -> set[str]:
    """Return the other dtypes in which layers with weights compute. Containers do not count."""
    return {
        layer.compute_dtype
        for layer in keras_private.all_layers(model)
        if layer.compute_dtype not in known
        and layer.weights
        and len(keras_private.all_layers(layer)) == 1
    }


def _weigh(size: Tensor, sample_weight: Any) -> tuple[Tensor | None, Tensor | None]:
    """This replica's share of the batch, 1 for an even one, and whether no example has weight."""
    weights = keras.tree.flatten(sample_weight)
    totals = []
    if all(weight is not None for weight in weights) and weights:
        sums = [backend.total(abs(keras.ops.cast(weight, "float32"))) for weight in weights]
        totals.append(backend.add_all(sums))
    share = None
    if (replicas := backend.replica_count()) > 1:
        own = keras.ops.cast(size, "float32")
        everyone, *totals = backend.sum_over_replicas([own, *totals])
        share = replicas * own / backend.maximum(everyone, 1)
    return share, totals[0] == 0 if totals else None


def _update_metrics(
    model: keras.Model, loss: Tensor, size: Tensor, arguments: tuple[Any, ...]
) -> dict[str, Tensor]:
    if (replicas := backend.replica_count()) > 1:
        # Keras has divided the loss by the number of replicas. An empty one's may be NaN.
        loss = backend.where(size > 0, loss * replicas, 0)
    keras_private.loss_tracker(model).update_state(loss, sample_weight=size)
    return model.compute_metrics(*arguments)
