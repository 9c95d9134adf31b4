"""From the flags `--optimizer` and `--learning-rate` to an optimizer."""

import keras

from examples.images.errors import UsageError

LEARNING_RATE_FREE = ("adasgd", "adaadam")
# The base class and the wrappers around other optimizers cannot train by themselves.
_NOT_STANDALONE = ("Optimizer", "LossScaleOptimizer", "MultiOptimizer")
KERAS_OPTIMIZERS = {
    name.lower(): member
    for name, member in sorted(vars(keras.optimizers).items())
    if isinstance(member, type)
    and issubclass(member, keras.optimizers.Optimizer)
    and name not in _NOT_STANDALONE
}


def make_optimizer(name: str, learning_rate: float | None) -> keras.optimizers.Optimizer:
    """Returns the optimizer with this lower-case name, at its defaults but for the rate."""
    if name not in LEARNING_RATE_FREE:
        options = {} if learning_rate is None else {"learning_rate": learning_rate}
        return KERAS_OPTIMIZERS[name](**options)
    if learning_rate is not None:
        raise UsageError(
            f"{name} finds its own learning rate. Leave out --learning-rate, or choose one of "
            "Keras's optimizers, such as --optimizer sgd."
        )

    # Imported only here, so that the baselines run on Keras as it comes.
    import keras_adasgd

    return keras_adasgd.AdaSGD() if name == "adasgd" else keras_adasgd.AdaAdam()
