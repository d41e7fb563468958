"""What users call to compute, and what they get back."""
