"""Keras optimizers that find their own learning rate.

The names in `__all__` are the public interface. Modules below the package are not part of it.
"""

from keras_adasgd.adasgd.mixin import AdaSGDMixin
from keras_adasgd.adasgd.optimizer import AdaSGD
from keras_adasgd.backend import keras_private as _keras_private
from keras_adasgd.fit import hook as _hook
from keras_adasgd.monitor.callback import Monitor
from keras_adasgd.monitor.diagnosis import TrainingWarning
from keras_adasgd.optimizers.adaadam import AdaAdam
from keras_adasgd.optimizers.adasoap import AdaSOAP

__all__ = ["AdaAdam", "AdaSGD", "AdaSGDMixin", "AdaSOAP", "Monitor", "TrainingWarning"]
__version__ = "0.2.0"

_hook.install()
for _kind in (AdaAdam, AdaSGD, AdaSOAP):
    for _name in (_kind.__name__, _kind.__name__.lower()):
        _keras_private.add_optimizer_name(_name, _kind)
