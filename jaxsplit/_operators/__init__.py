"""What a problem becomes on a space: M, D, A, the forces, and the inverses of their sums."""
