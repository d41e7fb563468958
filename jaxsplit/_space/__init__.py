"""The assembled space: finite-element matrices laid out for the devices."""
