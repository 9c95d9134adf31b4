"""The jobs, with a module or a package for each suite."""
