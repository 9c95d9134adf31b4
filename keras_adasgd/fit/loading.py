"""The two ways of loading that bypass our optimizers' own `load_own_variables`.

Both assume that the optimizer has the file's variables. Ours may lack those of the average and the
anchors, and a file of an earlier format has others.
"""

from collections.abc import Callable
from typing import Any

import keras

from keras_adasgd import formats
from keras_adasgd.optimizers.adaadam import AdaAdam
from keras_adasgd.optimizers.base import ours_within


def set_state_tree(stock: Callable[..., None], model: keras.Model, state_tree: Any) -> None:
    """Orbax restores a model through this method."""
    optimizers = ours_within(getattr(model, "optimizer", None))
    for optimizer in (each for each in optimizers if isinstance(each, AdaAdam)):
        names = state_tree.get("optimizer_variables", {}).get(optimizer.name, {})
        if "average_counts" in names:
            optimizer.extras.keep_average(by_default=True)
        if "is_anchored" in names:
            optimizer.extras.keep_anchors()
    stock(model, state_tree)
    for optimizer in optimizers:
        optimizer.upgrade()


def load_wrapper(stock: Callable[..., None], wrapper: keras.Optimizer, store: Any) -> None:
    """Load only the wrapper's own variables. Keras goes on to load each optimizer within it."""
    within = getattr(wrapper, "optimizers", None) or [getattr(wrapper, "inner_optimizer", wrapper)]
    own = len(wrapper.variables) - sum(len(optimizer.variables) for optimizer in within)
    leading = [tuple(variable.shape) for variable in wrapper.variables[: own + formats.EARLY]]
    saved = [store[str(position)] for position in range(min(len(leading), len(store.keys())))]
    if not ours_within(wrapper) or [tuple(value.shape) for value in saved] != leading:
        stock(wrapper, store)
        return
    for variable, value in zip(wrapper.variables[:own], saved, strict=False):
        variable.assign(value)
