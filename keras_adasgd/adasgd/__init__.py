"""The paper's method: every step is tried on its batch, and the losses set the step size."""
