"""What every optimizer of the package must do. Each test runs for all of `OPTIMIZERS`."""
