"""What a trial needs of each framework, beyond `keras_adasgd.backend`."""

from typing import TYPE_CHECKING

from keras_adasgd.backend import NAME

if TYPE_CHECKING:
    from keras_adasgd.adasgd.backend.defaults import *  # noqa: F403
elif NAME == "tensorflow":
    from keras_adasgd.adasgd.backend.tensorflow import *  # noqa: F403
elif NAME == "jax":
    from keras_adasgd.adasgd.backend.jax import *  # noqa: F403
else:
    from keras_adasgd.adasgd.backend.torch import *  # noqa: F403
