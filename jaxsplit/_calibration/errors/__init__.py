"""How far the fitted values can be trusted."""
