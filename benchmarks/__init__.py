"""Benchmarks of keras_adasgd. They are run from a clone and are not installed."""
