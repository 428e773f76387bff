"""Whole search algorithms, each a `Method` that is assembled from parts: swarms, CSO, GAs, MA-ES and its restarts."""
