"""Adam with a step size from the weights and the gradients. It is not in the paper."""
