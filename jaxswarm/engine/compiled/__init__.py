"""The executor of objectives that JAX can trace."""
