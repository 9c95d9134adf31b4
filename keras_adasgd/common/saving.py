"""Saving and loading for optimizers that make most of their variables in `build`."""

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend
from keras_adasgd.backend import Variable
from keras_adasgd.common import keras_private


class RestorableOptimizer(keras.optimizers.Optimizer):
    """Preserves two things that Keras's base optimizer loses.

    State that is loaded before the first step waits for `build`, so that `compile` and then
    `load_weights` resumes a run. The exclusions from weight decay are part of the config.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._early_count = 0
        self._waiting: np.ndarray | None = None
        self._decayed: list[bool] | None = None

    def _add_state(self, variables: Sequence[Variable]) -> None:
        """Make the optimizer's variables for these weights."""
        raise NotImplementedError

    def _add_later_state(self, variables: Sequence[Variable]) -> None:
        """Make the variables that come after the base optimizer's own slots."""

    def _migrated(self, saved: list[np.ndarray], first: int, later: int) -> list[np.ndarray]:
        """Convert saved values from an earlier format to the current one.

        In the current format, Keras's own slots begin at position `first`, and the later state at
        `later`. This method may make variables for optional state that the file holds.
        """
        return saved

    def build(self, variables: Sequence[Variable]) -> None:
        variables = list(variables)
        # Loading and `LossScaleOptimizer` call this even if it is built. Loading a `.h5` file calls
        # it with no variables.
        if self.built or not variables:
            return
        self._early_count = len(self.variables)
        if self._decayed is not None and len(self._decayed) == len(variables):
            pairs = zip(variables, self._decayed, strict=True)
            self.exclude_from_weight_decay([variable for variable, used in pairs if not used])
        with backend.outside_graph():
            self._add_state(variables)
            first = len(self.variables)
            super().build(variables)
            self._positions = first, len(self.variables)
            self._add_later_state(variables)
            if self._waiting is not None:
                early = self._early_count
                saved = [variable.numpy() for variable in self.variables[:early]] + [*self._waiting]
                saved = self._current(saved)
                self._restore(self.variables[early:], saved[early:])
        self._waiting = None
        self._decayed = [keras_private.uses_weight_decay(self, v) for v in variables]

    def exclude_from_weight_decay(
        self, var_list: Sequence[Variable] | None = None, var_names: Sequence[str] | None = None
    ) -> None:
        super().exclude_from_weight_decay(var_list, var_names)
        self._decayed = None

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        if self._waiting is not None:
            for position, value in enumerate(self._waiting, len(self.variables)):
                store[str(position)] = value

    def load_own_variables(self, store: Any) -> None:
        self._load([np.array(store[str(position)]) for position in range(len(store.keys()))])

    def set_weights(self, weights: Sequence[Any]) -> None:
        """Take the values of all variables, even before the optimizer is built."""
        self._load([np.array(keras.ops.convert_to_numpy(weight)) for weight in weights])

    def _load(self, values: list[np.ndarray]) -> None:
        count = len(self.variables)
        if self.built:
            if len(values) == self._early_count:  # Saved before its first step.
                self._restore(self.variables[: self._early_count], values)
            else:
                values = self._current(values)
                self._restore(self.variables, values)
        elif self._restore(self.variables, values[:count]) and len(values) > count:
            # An array of objects, because Keras and TensorFlow would track and wrap a list.
            self._waiting = np.empty(len(values) - count, object)
            for position, value in enumerate(values[count:]):
                self._waiting[position] = value

    def _current(self, saved: list[np.ndarray]) -> list[np.ndarray]:
        return saved if _fit(self.variables, saved) else self._migrated(saved, *self._positions)

    def _restore(self, variables: Sequence[keras.Variable], values: Sequence[np.ndarray]) -> bool:
        if not _fit(variables, values):
            warnings.warn(
                f"Skipping variable loading for optimizer '{self.name}': the file holds the state "
                "of another optimizer, of other options or of other trainable weights. The model's "
                "weights are not affected.",
                stacklevel=2,
            )
            return False
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        return True

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        if self._decayed is not None and not all(self._decayed):
            config["weight_decay_mask"] = list(self._decayed)
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config)
        decayed = config.pop("weight_decay_mask", None)
        optimizer = super().from_config(config, custom_objects)
        optimizer._decayed = decayed  # noqa: SLF001
        return optimizer


def _fit(variables: Sequence[keras.Variable], values: Sequence[np.ndarray]) -> bool:
    return [tuple(v.shape) for v in variables] == [value.shape for value in values]
