"""AdaAdam's driver, which also paces a short memory of the gradients."""

from keras_adasgd.descents.base import Gradient
from keras_adasgd.rules.adaadam import short_memory
from keras_adasgd.rules.adaadam.state import State
from keras_adasgd.step.drivers.adaadam import AdaAdamDriver
from keras_adasgd.step.drivers.base import Step, Survey


class AdaSoapDriver(AdaAdamDriver):
    def prepare(self, step: Step, state: State, survey: Survey) -> tuple[State, Gradient]:
        state, gradient = super().prepare(step, state, survey)
        state = short_memory.observe(state, step.squared_norm, self.settings.smoothing_exponent)
        return state, gradient._replace(haste=short_memory.haste(state, step.length))
