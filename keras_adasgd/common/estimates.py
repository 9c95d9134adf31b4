"""The record that `optimizer.estimates` returns."""

from typing import NamedTuple


class Estimates(NamedTuple):
    """The tuple holds an optimizer's current estimates and counters.

    Read the fields by name, because more may be appended. An estimate is NaN before the first step,
    and if the optimizer does not make it.

    Attributes:
        learning_rate: The rate of the next step.
        multiplier: The ratio of `learning_rate` to the optimizer's own choice. It is 1 unless you
            have set a learning rate.
        curvature: The curvature L of a batch's loss along its own step. Only `AdaSGD` has it.
        variance: The variance σ² of the gradient between batches. Only `AdaSGD` has it, and it may
            dip below 0.
        squared_gradient_norm: The mean g of the gradient's squared norm.
        local_phase: Whether the last step was in the local phase, which is the final decay.
        steps: The number of batches seen, including rejected and skipped ones.
        rejected_steps: The number of steps that `AdaSGD` rejected because they raised the loss.
        skipped_steps: The number of batches that were not used, because of NaN, Inf, an outlier, an
            overflow of the loss scale, or nothing to learn.
    """

    learning_rate: float
    multiplier: float
    curvature: float
    variance: float
    squared_gradient_norm: float
    local_phase: bool
    steps: int
    rejected_steps: int
    skipped_steps: int
