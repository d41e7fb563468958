"""Chooses the method, the step and the linear solver. Knows nothing of case files."""
