"""The hook into `fit`, which tells the optimizers the length of the run."""
