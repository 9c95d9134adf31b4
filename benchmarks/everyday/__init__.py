"""Ours against stock `Adam()`, on jobs written as in tutorials and on random ones."""
