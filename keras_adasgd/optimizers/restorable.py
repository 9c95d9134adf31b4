"""Saving and loading for optimizers that make most of their variables in `build`."""

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend, keras_private
from keras_adasgd.backend import Variable


class RestorableOptimizer(keras.optimizers.Optimizer):
    """Keeps two things that Keras drops.

    State that is loaded before the first step waits for `build`, so that `compile` and then
    `load_weights` resumes a run. The exclusions from weight decay are part of the config.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._early_count = self._format_1_count = 0
        self._waiting: np.ndarray | None = None
        self._decayed: list[bool] | None = None

    def _add_state(self, variables: Sequence[Variable]) -> None:
        """Make the optimizer's variables for these weights."""
        raise NotImplementedError

    def _add_later_state(self, variables: Sequence[Variable]) -> None:
        """Make those that files of format 1 lack. They come last, and start anew from zeros."""
        raise NotImplementedError

    def build(self, variables: Sequence[Variable]) -> None:
        if self.built:  # Loading and `LossScaleOptimizer` call it without asking.
            return
        variables = list(variables)
        self._early_count = len(self.variables)
        if self._decayed is not None and len(self._decayed) == len(variables):
            pairs = zip(variables, self._decayed, strict=True)
            self.exclude_from_weight_decay([variable for variable, used in pairs if not used])
        with backend.outside_graph():
            self._add_state(variables)
            super().build(variables)
            self._format_1_count = len(self.variables)
            self._add_later_state(variables)
            if self._waiting is not None:
                waiting = self._migrated(list(self._waiting), self._early_count)
                self._restore(self.variables[self._early_count :], waiting)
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
        values = [np.array(store[str(position)]) for position in range(len(store.keys()))]
        count = len(self.variables)
        if self.built:
            if len(values) == self._early_count:  # Saved before its first step.
                count = self._early_count
            self._restore(self.variables[:count], self._migrated(values))
        elif self._restore(self.variables, values[:count]) and len(values) > count:
            # An array of objects, because Keras and TensorFlow would track and wrap a list.
            self._waiting = np.empty(len(values) - count, object)
            for position, value in enumerate(values[count:]):
                self._waiting[position] = value

    def _migrated(self, values: list[np.ndarray], first: int = 0) -> list[np.ndarray]:
        """The values of the variables from position `first` on, in today's format."""
        if first + len(values) != self._format_1_count:
            return values
        return values + [np.zeros(v.shape, v.dtype) for v in self.variables[self._format_1_count :]]

    def _restore(self, variables: Sequence[keras.Variable], values: Sequence[np.ndarray]) -> bool:
        if [tuple(v.shape) for v in variables] != [value.shape for value in values]:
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
