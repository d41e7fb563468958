"""What was measured, and each kind of it as a table."""
