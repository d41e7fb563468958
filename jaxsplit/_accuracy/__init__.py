"""How wrong a result is, and the space and the step that meet a tolerance."""
