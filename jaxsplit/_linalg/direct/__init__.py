"""The sparse factorisation: planned once on the host, computed on the devices."""
