"""The `jaxsplit` command."""
