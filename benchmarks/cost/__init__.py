"""The cost of a training step, as ratios to Keras's own optimizers within one run."""
