"""Saving and loading for optimizers that make most of their variables in `build`."""

import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_adasgd import backend, formats
from keras_adasgd.backend import Variable, keras_private


class Waiting:
    """State that was loaded before `build`. Keras and TensorFlow would track and wrap a list.

    Attributes:
        replaced: What the early variables held before they took their part of `saved`.
    """

    def __init__(self, saved: list[np.ndarray], replaced: list[np.ndarray]) -> None:
        self.saved, self.replaced = saved, replaced


class RestorableOptimizer(keras.optimizers.Optimizer):
    """Preserves two things that Keras's base optimizer loses.

    State that is loaded before the first step waits for `build`, so that `compile` and then
    `load_weights` resumes a run. The exclusions from weight decay are part of the config.
    """

    waiting: Waiting | None = None
    _decayed: list[bool] | None = None

    def _add_state(self, variables: Sequence[Variable]) -> None:
        """Make the optimizer's variables for these weights."""
        raise NotImplementedError

    def _add_later_state(self) -> None:
        """Make the variables that come after the base optimizer's own slots."""

    def _rearranged(self, saved: list[np.ndarray]) -> list[np.ndarray]:
        """Bring saved values into the order of `variables`, which it may add to."""
        return saved

    def upgrade(self) -> None:
        """If the variables hold the state of an earlier format, convert it."""
        raise NotImplementedError

    def build(self, variables: Sequence[Variable]) -> None:
        variables = list(variables)
        # Loading and `LossScaleOptimizer` call this even if it is built. Loading a `.h5` file calls
        # it with no variables.
        if self.built or not variables:
            return
        if self._decayed is not None and len(self._decayed) == len(variables):
            pairs = zip(variables, self._decayed, strict=True)
            self.exclude_from_weight_decay([variable for variable, used in pairs if not used])
        with backend.outside_graph():
            self._add_state(variables)
            super().build(variables)
            self._add_later_state()
            if self.waiting and len(self.waiting.saved) > formats.EARLY:
                saved = self._rearranged(self.waiting.saved)[formats.EARLY :]
                if not self._restore(self.variables[formats.EARLY :], saved):
                    self.discard_waiting()
            self.waiting = None
            self.upgrade()

    def discard_waiting(self) -> None:
        """Undo a load into the unbuilt optimizer, but keep what has been written since."""
        waiting, self.waiting = self.waiting, None
        if waiting:
            values = zip(self.variables, waiting.saved, waiting.replaced, strict=False)
            for variable, loaded, earlier in values:
                if np.array_equal(variable.numpy(), loaded):
                    variable.assign(earlier)

    def exclude_from_weight_decay(
        self, var_list: Sequence[Variable] | None = None, var_names: Sequence[str] | None = None
    ) -> None:
        super().exclude_from_weight_decay(var_list, var_names)
        self._decayed = None

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        waiting = self.waiting.saved[formats.EARLY :] if self.waiting else []
        for position, value in enumerate(waiting, formats.EARLY):
            store[str(position)] = value

    def load_own_variables(self, store: Any) -> None:
        self._load([np.array(store[str(position)]) for position in range(len(store.keys()))])

    def set_weights(self, weights: Sequence[Any]) -> None:
        """Take the values of all variables, even before the optimizer is built."""
        self._load([np.array(keras.ops.convert_to_numpy(weight)) for weight in weights])

    def _load(self, saved: list[np.ndarray]) -> None:
        if not self.built:
            self.discard_waiting()
            replaced = [np.array(variable.numpy()) for variable in self.variables]
            if self._restore(self.variables, saved[: formats.EARLY]):
                self.waiting = Waiting(saved, replaced)
            return
        if len(saved) == formats.EARLY:  # It was saved before its first step.
            self._restore(self.variables[: formats.EARLY], saved)
        else:
            saved = self._rearranged(saved)
            self._restore(self.variables, saved)
        self.upgrade()

    def _restore(self, variables: Sequence[keras.Variable], values: Sequence[np.ndarray]) -> bool:
        if [tuple(variable.shape) for variable in variables] != [value.shape for value in values]:
            warnings.warn(
                f"Skipping variable loading for optimizer '{self.name}': the file holds the state "
                "of another optimizer, of other options or of other trainable weights. The model's "
                "weights are not affected.",
                stacklevel=2,
            )
            return False
        for variable, value in zip(variables, values, strict=True):
            variable.assign(np.array(value))
        return True

    def get_config(self) -> dict[str, Any]:
        decayed = keras_private.decay_mask(self) if self.built else list(self._decayed or ())
        return super().get_config() | ({} if all(decayed) else {"weight_decay_mask": decayed})

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config)
        decayed = config.pop("weight_decay_mask", None)
        optimizer = super().from_config(config, custom_objects)
        optimizer._decayed = decayed  # noqa: SLF001
        return optimizer
