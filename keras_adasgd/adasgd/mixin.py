"""The training step that gives AdaSGD its batch."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.adasgd import effects
from keras_adasgd.adasgd.optimizer import AdaSGD
from keras_adasgd.backend import Tensor, keras_private
from keras_adasgd.optimizers.base import ours


class AdaSGDMixin:
    """Gives a `keras.Model` the training step that `AdaSGD` needs.

    You do not need this mixin, because every model gets that step when it is compiled with
    `AdaSGD`. It only makes the dependence explicit. With any other optimizer it changes nothing.

    ```python
    class Classifier(AdaSGDMixin, keras.Model): ...
    ```
    """

    def train_step(self: Any, *args: Any, **kwargs: Any) -> Any:
        """Takes `(data)`, or `(state, data)` on JAX, like Keras's own."""
        if not isinstance(ours(getattr(self, "optimizer", None)), AdaSGD):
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
    backend.check_distribution(for_trials=True)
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
            if layers_built and backend.will_retrace(model.optimizer.variables[-1]):
                return logs

    variables = model.trainable_weights
    if not variables:
        warnings.warn("The model does not have any trainable weights.", stacklevel=2)
        loss, y_pred = forward()
        return _update_metrics(model, loss, size, (x, y, y_pred, sample_weight))

    optimizer = ours(model.optimizer)
    assert isinstance(optimizer, AdaSGD)
    batch = optimizer.step_on_batch(
        backend.compiled(forward) if model.jit_compile and not model.run_eagerly else forward,
        variables,
        None if optimizer is model.optimizer else model.optimizer,
        compute_dtypes=_other_dtypes(model, {variable.dtype for variable in variables}),
        share=_share(size),
        # Only TensorFlow has graphs in which Keras's variables can be assigned unseen.
        state=model.non_trainable_variables if backend.NAME == "tensorflow" else (),
    )

    # These logs show a NaN, for `TerminateOnNaN` to see. The epoch's averages leave it out.
    with effects.RecordingScope() as scope, backend.without_gradients():
        logs = _update_metrics(model, batch.local_loss, size, (x, y, batch.outputs, sample_weight))
    effects.commit(scope.effects.values(), has_loss=backend.isfinite(batch.loss))
    return logs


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


def _share(size: Tensor) -> Tensor | None:
    """This replica's share of the batch, which is 1 for an even one."""
    if (replicas := backend.replica_count()) == 1:
        return None
    own = keras.ops.cast(size, "float32")
    return replicas * own / backend.maximum(backend.sum_over_replicas([own])[0], 1)


def _update_metrics(
    model: keras.Model, loss: Tensor, size: Tensor, arguments: tuple[Any, ...]
) -> dict[str, Tensor]:
    if (replicas := backend.replica_count()) > 1:
        # Keras has divided the loss by the number of replicas. An empty one's may be NaN.
        loss = backend.where(size > 0, loss * replicas, 0)
    keras_private.loss_tracker(model).update_state(loss, sample_weight=size)
    return model.compute_metrics(*arguments)
