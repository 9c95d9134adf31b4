"""The record that `optimizer.estimates` returns."""

from typing import NamedTuple


class Estimates(NamedTuple):
    """An optimizer's current estimates and counters, as Python numbers.

    Read the fields by name, as more may be appended. What is not estimated, or not yet, is NaN.

    Attributes:
        learning_rate: The step size that the next step takes.
        multiplier: The ratio of `learning_rate` to the rule's own step size. It is 1 unless a
            learning rate was written from outside.
        curvature: L, the curvature of a batch's loss along its own step.
        variance: σ², the variance of the gradient between batches. Its estimate may dip below 0.
        squared_gradient_norm: g, the mean of ‖f′‖².
        local_phase: Whether the last step was in the local phase.
        steps: The batches seen, whatever became of them.
        rejected_steps: Those whose trial raised the loss.
        skipped_steps: Those not tried: NaN, Inf, an outlier, or nothing to learn.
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
