"""What `fit` adds: the training step, the run's length, the logs and `Monitor`."""
