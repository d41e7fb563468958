"""Control over what JAX and XLA make of our code. Knows nothing of matrices or waves."""
