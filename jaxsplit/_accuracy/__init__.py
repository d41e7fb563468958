"""The true error of a run, and the settings that meet a tolerance."""
