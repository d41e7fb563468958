"""How sparse matrices are stored on the devices, and their products."""
