"""What users describe: coefficients, sources, signals and initial values."""
