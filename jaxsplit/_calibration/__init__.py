"""Fitting coefficients and sources to measurements."""
