"""Connects the optimizers to `keras.Model`: the training step, the hook and the run's length."""
