"""Sparse products and linear solvers in plain JAX operations. Nothing here knows of waves."""
