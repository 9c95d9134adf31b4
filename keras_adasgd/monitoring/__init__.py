"""Shows what an optimizer did during `fit`."""
