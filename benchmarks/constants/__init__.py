"""Sweeps of the constants of the step size over the development jobs."""
