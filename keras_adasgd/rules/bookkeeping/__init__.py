"""What every rule needs: screening, bounds, written rates, the run's position, counters."""
