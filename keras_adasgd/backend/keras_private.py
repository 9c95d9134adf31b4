"""Names that Keras does not promise to keep. Loading a model can do without them.

tests/test_keras_private.py fails, naming it, when one of them moves.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras

from keras_adasgd import backend
from keras_adasgd.backend.types import Context, Tensor, Variable


def trainer_class() -> type:
    """The backend's base class of `keras.Model`, which defines `fit` and `train_step`."""
    return next(base for base in keras.Model.__mro__ if "train_step" in vars(base))


def wrap(owner: type, name: str, ours: Callable[..., Any]) -> None:
    """Make a method of Keras call `ours(stock, self, ...)`, where `stock` is what it was."""
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return ours(stock, self, *args, **kwargs)

    setattr(owner, name, method)


def add_optimizer_name(name: str, kind: type) -> None:
    """Let `compile(optimizer=name)` find this class, as it finds "adam"."""
    with contextlib.suppress(ImportError, AttributeError):
        importlib.import_module("keras.src.optimizers").ALL_OBJECTS_DICT.setdefault(name, kind)


def predict_and_loss(model: keras.Model, x: Any, y: Any, sample_weight: Any) -> tuple[Any, Tensor]:
    """The forward pass of Keras's own training step."""
    y_pred = model(x, training=True) if model._call_has_training_arg else model(x)
    return y_pred, model._compute_loss(x, y, y_pred, sample_weight, training=True)


def loss_tracker(model: keras.Model) -> keras.metrics.Mean:
    return model._loss_tracker


def all_layers(model: keras.Model) -> list[keras.Layer]:
    return model._flatten_layers()


def statistics(model: keras.Model) -> list[keras.Variable]:
    """Return the real numbers that a forward pass may assign. Frozen weights are not among them."""
    found: list[Any] = []
    for layer in all_layers(model):
        found += layer._non_trainable_variables if layer.trainable else []
        found += keras.tree.flatten(layer.states) if getattr(layer, "stateful", False) else []
    return [v for v in found if v is not None and keras.backend.is_float_dtype(v.dtype)]


@contextlib.contextmanager
def saving_within(
    checkpoint: keras.callbacks.ModelCheckpoint, context: Callable[[], Context]
) -> Iterator[None]:
    """Within this block, the callback enters `context()` whenever it saves."""
    save, own = checkpoint._save_model, vars(checkpoint).get("_save_model")

    def save_within(*args: Any, **kwargs: Any) -> None:
        with context():
            save(*args, **kwargs)

    checkpoint._save_model = save_within
    try:
        yield
    finally:
        del checkpoint._save_model
        if own is not None:
            checkpoint._save_model = own


def stored_value(variable: keras.Variable) -> Tensor:
    """The variable's value outside any scope, or None if it is not initialized yet."""
    return variable._value


def layout_of(variable: Variable) -> Any:
    """How `keras.distribution` spreads the variable over devices, or None."""
    return getattr(variable, "_layout", None)


def is_empty(optimizer: keras.Optimizer) -> bool:
    """On JAX, an error in a step of `fit` leaves every variable without a value."""
    return stored_value(optimizer.variables[0]) is None


def is_overwritten_by_gradient(variable: Variable) -> bool:
    """Whether it is a scale of float8 training, whose "gradient" is its next value."""
    return getattr(variable, "overwrite_with_gradient", False)


def slot_indices(optimizer: keras.Optimizer, variables: Sequence[Variable]) -> list[int]:
    """The variables' places among those the optimizer was built for. Raises for any other."""
    optimizer._check_variables_are_known(variables)
    return [optimizer._get_variable_index(variable) for variable in variables]


def built_variables(optimizer: keras.Optimizer) -> list[Variable]:
    return list(optimizer._trainable_variables)


def uses_weight_decay(optimizer: keras.Optimizer, variable: Variable) -> bool:
    return optimizer._use_weight_decay(variable)


def decay_mask(optimizer: keras.Optimizer) -> list[bool]:
    """Say for each weight that the optimizer was built for whether `weight_decay` applies to it."""
    return [uses_weight_decay(optimizer, variable) for variable in built_variables(optimizer)]


def mapped_optimizers(optimizer: keras.Optimizer, model: keras.Model) -> list[Any]:
    """Return the optimizers that an unbuilt `MultiOptimizer` will use, but does not list yet."""
    choose = None if optimizer.built else getattr(optimizer, "_optimizer_map", None)
    return [] if choose is None else [choose(v) for v in model.trainable_variables]


def moving_averages(optimizer: keras.Optimizer) -> list[tuple[Variable, keras.Variable]]:
    """Each weight with the slot of `use_ema` that averages it."""
    pairs = zip(built_variables(optimizer), optimizer._model_variables_moving_average, strict=True)
    return [(variable, average) for variable, average in pairs if average is not None]


def loss_scale_state(wrapper: keras.optimizers.LossScaleOptimizer) -> tuple[Variable, Variable]:
    """The scale, and the count of steps since it changed."""
    return wrapper.dynamic_scale, wrapper.step_counter


def open_scope() -> keras.StatelessScope | None:
    """The innermost stateless scope that is open."""
    with keras.StatelessScope(initialize_variables=False) as probe:
        return probe.original_scope


class InheritingScope(keras.StatelessScope):
    """A stateless scope that starts from the values of the one around it.

    It gives a value for every variable, mapped or not, since Keras's regularizers rely on one.
    """

    def __init__(self) -> None:
        super().__init__(collect_losses=True)
        self.assigned: dict[int, keras.Variable] = {}
        if (outer := open_scope()) is not None:
            self.state_mapping.update(outer.state_mapping)

    def set_value(self, variable: keras.Variable, value: Tensor) -> None:
        self.state_mapping[id(variable)] = value

    def get_current_value(self, variable: keras.Variable) -> Tensor | None:
        value = super().get_current_value(variable)
        return stored_value(variable) if value is None else value

    def add_update(self, update: tuple[keras.Variable, Tensor]) -> None:
        self.on_assign(*update)

    def on_assign(self, variable: keras.Variable, value: Tensor) -> None:
        """Called in place of every assignment to a Keras variable."""
        self.assigned[id(variable)] = variable
        self.set_value(variable, value)


def value_and_gradients(
    function: Callable[[], tuple[Tensor, Any]],
    variables: Sequence[Variable],
    scaled: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Any, list[Any]]:
    """Return the function's loss and its other result, and the gradients of the `scaled` loss."""
    # JAX differentiates only a pure function, so there the assignments are made afterwards.
    scope = InheritingScope()

    def forward(values: list[Tensor]) -> tuple[Tensor, Any]:
        with scope if backend.NAME == "jax" else contextlib.nullcontext():
            scope.state_mapping.update(zip(map(id, variables), values, strict=True))
            loss, aux = function()
        assigned = list(map(scope.get_current_value, scope.assigned.values()))
        return scaled(backend.total(loss)), (backend.stop_gradient(loss), aux, assigned)

    (loss, aux, assigned), gradients = backend.differentiate(forward, variables)
    for variable, value in zip(scope.assigned.values(), assigned, strict=True):
        variable.assign(value)
    return loss, aux, gradients
