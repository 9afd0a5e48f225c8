"""Estimating a group's prior, and what follows from having one. NumPy and SciPy only."""
