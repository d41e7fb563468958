"""Time stepping: the methods, and the one driver that runs them."""
