"""The paper: its trial, initial search, smoothing and rule. AdaAdam borrows the first three."""
