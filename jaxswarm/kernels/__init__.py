"""Translate the jaxpr of a step into a kernel that repeats it, in C or CUDA. It knows nothing of optimisers."""
