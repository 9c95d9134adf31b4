"""AdaAdam's rule, which is this package's own. Every constant here is empirical."""
