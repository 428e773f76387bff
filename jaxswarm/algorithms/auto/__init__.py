"""The default method, and the searches that only it uses."""
