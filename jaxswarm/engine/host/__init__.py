"""The executor of objectives that run outside JAX."""
