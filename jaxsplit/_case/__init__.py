"""Case files: from TOML text to a space, a problem and a step."""
