"""The parts of `examples/image_classification.py`."""
