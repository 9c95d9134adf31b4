"""Keras optimizers that find their own step size.

The names in `__all__` are the public interface. Modules below the package are not part of it.
"""

from keras_adasgd.monitoring.monitor import Monitor
from keras_adasgd.optimizers.adaadam import AdaAdam
from keras_adasgd.optimizers.adasgd import AdaSGD
from keras_adasgd.optimizers.adasoap import AdaSOAP
from keras_adasgd.step.diagnosis import TrainingWarning
from keras_adasgd.training import hook as _hook
from keras_adasgd.training.mixin import AdaSGDMixin

__all__ = ["AdaAdam", "AdaSGD", "AdaSGDMixin", "AdaSOAP", "Monitor", "TrainingWarning"]

_hook.install()
