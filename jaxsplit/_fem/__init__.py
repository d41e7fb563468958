"""Finite elements, in NumPy and SciPy."""
