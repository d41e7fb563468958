"""The numerical experiments behind `jaxsplit reproduce`."""
