"""The loss of one batch as a function of the weights, free of side effects."""
