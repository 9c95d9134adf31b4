"""Scripts that step from gradients alone, in the usual style of a `GradientTape`."""
