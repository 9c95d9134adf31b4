"""How well each optimizer trains twelve small models: `python -m benchmarks.quality --help`."""
