"""The operations that the package needs, from the framework that Keras runs on.

`keras.ops` is not used for arithmetic because it rounds float64 to float32 in many functions on
JAX and PyTorch. Each framework replaces some of `defaults`, and adds the operations that have no
default. `tensorflow.py` documents those.
"""

from typing import TYPE_CHECKING

import keras

from keras_adasgd.backend.defaults import *  # noqa: F403
from keras_adasgd.backend.types import Nesting as Nesting
from keras_adasgd.backend.types import Rows as Rows
from keras_adasgd.backend.types import Tensor as Tensor
from keras_adasgd.backend.types import Variable as Variable

NAME: str = keras.backend.backend()

if TYPE_CHECKING or NAME == "tensorflow":
    from keras_adasgd.backend.tensorflow import *  # noqa: F403
    from keras_adasgd.backend.tensorflow_graphs import *  # noqa: F403
    from keras_adasgd.backend.tensorflow_private import *  # noqa: F403
    from keras_adasgd.backend.tensorflow_replicas import *  # noqa: F403
elif NAME == "jax":
    from keras_adasgd.backend.jax import *  # noqa: F403
elif NAME == "torch":
    from keras_adasgd.backend.torch import *  # noqa: F403
    from keras_adasgd.backend.torch_trials import *  # noqa: F403
else:
    raise ImportError(
        f"Keras's {NAME} backend cannot train. Set KERAS_BACKEND to tensorflow, jax or torch, or "
        "load the model with compile=False, which needs nothing of keras_adasgd."
    )
