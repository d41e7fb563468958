"""Takes the steps of a plan. Chooses nothing."""
