"""The parts of examples/quadratics.py."""
