"""The records that `optimizer.estimates` returns."""

from typing import NamedTuple


class Estimates(NamedTuple):
    """The current estimates and counters of `AdaAdam` or `AdaSOAP`.

    Read the fields by name, because more may be added. An estimate is NaN before the first step.

    Attributes:
        learning_rate: The size of the last step, for a typical kernel.
        multiplier: The script's `learning_rate` at the last step, over the highest that it has
            been. It scales the step size.
        squared_gradient_norm: The mean g of the gradient's squared norm.
        local_phase: Whether the last step was in the local phase, which is the final decay.
        steps: The number of batches seen, including skipped ones.
        skipped_steps: The number of batches whose gradient had NaN or Inf.
    """

    learning_rate: float
    multiplier: float
    squared_gradient_norm: float
    local_phase: bool
    steps: int
    skipped_steps: int


class TrialEstimates(NamedTuple):
    """`AdaSGD` has the same fields, and those that its trials give.

    Attributes:
        learning_rate: The step size α that the next step will try.
        curvature: The curvature L of a batch's loss along its own step.
        variance: The variance σ² of the gradient between batches. It may dip below 0.
        rejected_steps: The number of steps that were rejected because they raised the loss.
        skipped_steps: It also counts overflows of the loss scale, and directions that a
            preconditioner has made useless.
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
