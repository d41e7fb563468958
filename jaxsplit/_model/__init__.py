"""The equations: what users describe, and the operators that it becomes."""
