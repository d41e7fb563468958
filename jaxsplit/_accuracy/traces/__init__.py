"""Traces in time as a quantity: how they are observed, their step, and their error."""
