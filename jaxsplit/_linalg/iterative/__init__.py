"""Iterations for linear systems, fixed points and eigenvectors."""
