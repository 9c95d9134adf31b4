"""All that stays the same from step to step."""

from dataclasses import dataclass

from keras_adasgd.core import rate, run
from keras_adasgd.core.constants import Constants
from keras_adasgd.core.layout import Layout


@dataclass(frozen=True)
class Rotation:
    longest_side: int
    period: int | None  # The steps between two refreshes. None lets them grow.


@dataclass(frozen=True)
class Config:
    """None leaves one of Adam's arguments to the rule.

    Attributes:
        default_rate: The value of `learning_rate` while the script says nothing about it. It is
            None if the script gave one.
        rotation: AdaSOAP's settings, or None for AdaAdam.
    """

    layout: Layout
    plan: run.Plan
    bounds: rate.Bounds
    default_rate: float | None
    beta_1: float | None
    beta_2: float | None
    epsilon: float | None
    amsgrad: bool
    damping: bool
    smoothing_exponent: float
    rotation: Rotation | None
    constants: Constants
