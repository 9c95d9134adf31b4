"""The Keras optimizers, which own the state as optimizer variables, and the config."""
