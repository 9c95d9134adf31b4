"""What two losses of the same batch say about a step."""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor

# An unexpected difference of losses must exceed this many rounding errors to be believed.
SURPRISE = 8
# The largest relative error of a loss that we blame on products with a 10-bit mantissa, as in TF32.
COARSE = 2.0**-6


class Trial(NamedTuple):
    """A step δ from the weights w, tried on the batch that gave it.

    Attributes:
        step_size: α.
        loss: f(w).
        trial_loss: f(w + δ).
        decrease: −f′δ, by how much a linear loss would fall.
        nominal_decrease: ‖δ‖²/α. Both are α‖f′‖² for a plain gradient step.
        tolerance: The rounding error of the loss.
    """

    step_size: Tensor
    loss: Tensor
    trial_loss: Tensor
    decrease: Tensor
    nominal_decrease: Tensor
    tolerance: Tensor

    @property
    def finite(self) -> Tensor:
        return backend.isfinite(self.trial_loss + self.decrease + self.nominal_decrease)

    @property
    def remainder(self) -> Tensor:
        """f(w + δ) − f(w) − f′δ, which is ½ L‖δ‖² for a quadratic."""
        return self.trial_loss - self.loss + self.decrease

    @property
    def curvature(self) -> Tensor:
        """The observation L̃ = 2 (f(w + δ) − f(w) − f′δ) / ‖δ‖²."""
        return 2 * (self.remainder / self.nominal_decrease) / self.step_size

    @property
    def succeeded(self) -> Tensor:
        """Whether the loss did not rise by more than its rounding error.

        Clipping together with weight decay can give a direction that does not descend. Such a step
        is held to α ≤ 2/L̃, which for a gradient step is the same as not raising the loss.
        """
        allowance = backend.maximum(self.nominal_decrease - self.decrease, 0) + self.tolerance
        return self.finite & (self.trial_loss - self.loss <= allowance)

    @property
    def may_be_rounding(self) -> Tensor:
        """Whether hardware that rounds more than the dtype says could explain the remainder."""
        return abs(self.remainder) < COARSE * abs(self.loss)

    def is_informative(self, expected_curvature: Tensor) -> Tensor:
        """Whether the observed curvature stands out from the rounding error."""
        expected = expected_curvature * self.step_size * self.nominal_decrease / 2
        visible = (expected > self.tolerance) | (abs(self.remainder) > SURPRISE * self.tolerance)
        # A loss that did not move at all means that the step was lost in the weights' rounding.
        return visible & (self.trial_loss != self.loss) & backend.isfinite(self.curvature)
