"""Notices a batch that is far larger than the others, in its gradient or in the jump of its loss.

A step grows with its gradient, and one towards an outlier lowers that outlier's own loss, so no
trial can stop it. Such a batch therefore gets a step of the usual length, and enters no estimate.
The constants are those of `core.outliers`, which does the same from the gradient alone.
"""

from typing import NamedTuple

from keras_adasgd import backend
from keras_adasgd.backend import Tensor, where
from keras_adasgd.core.outliers import OUTLIER, PEAK_DECAY, exceeds, is_patient


class State(NamedTuple):
    gradient_peak: Tensor = 0.0
    jump_peak: Tensor = 0.0
    last_loss: Tensor = 0.0
    # The peaks rise to these after a series of outliers, so a rare class soon counts in full.
    pending_gradient: Tensor = 0.0
    pending_jump: Tensor = 0.0
    batches: Tensor = 0
    in_a_row: Tensor = 0  # The outliers up to and including this batch.


@backend.traced_if_eager
def screen(
    state: State, loss: Tensor, squared_norm: Tensor, restart: Tensor
) -> tuple[State, Tensor]:
    """Take in a finite batch. Also return whether the estimates so far belong to other data."""
    gradient = backend.sqrt(squared_norm)
    jump = where(state.batches > 0, abs(loss - state.last_loss), 0)
    usual_jump = backend.maximum(state.jump_peak, abs(state.last_loss))

    batches = state.batches
    huge = exceeds(gradient, state.gradient_peak, batches) | exceeds(jump, usual_jump, batches)
    outlier = huge & is_patient(state.in_a_row, where(restart, 0, batches))
    first_was_outlier = (batches == 1) & exceeds(state.gradient_peak, gradient, batches)
    new_scale = backend.fusion_barrier(~outlier & (huge | first_was_outlier))

    def peak(old: Tensor, pending: Tensor, size: Tensor, at_new_scale: Tensor) -> Tensor:
        # In this order, because TensorFlow takes max(c × a, b) for a leaky ReLU if a and b are
        # outputs of one operation, as the fields of a record are.
        raised = backend.maximum(PEAK_DECAY * old, backend.maximum(pending, size))
        return where(outlier, old, where(new_scale, at_new_scale, raised))

    def pending(size: Tensor, usual: Tensor) -> Tensor:
        return where(outlier, backend.minimum(size, OUTLIER * usual), 0)

    return State(
        gradient_peak=peak(state.gradient_peak, state.pending_gradient, gradient, gradient),
        jump_peak=peak(state.jump_peak, state.pending_jump, jump, 0),
        last_loss=where(outlier, state.last_loss, loss),
        pending_gradient=pending(gradient, state.gradient_peak),
        pending_jump=pending(jump, usual_jump),
        batches=where(outlier, batches, where(new_scale, 1, batches + 1)),
        in_a_row=where(outlier, state.in_a_row + 1, 0),
    ), new_scale
