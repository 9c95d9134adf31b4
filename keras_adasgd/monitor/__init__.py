"""What the user is told of a run: estimates, warnings and `Monitor`. All of it runs on the host."""
