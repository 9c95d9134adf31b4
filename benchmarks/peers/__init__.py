"""The optimizers that ours are compared with, as Keras optimizers."""
