"""Whole search algorithms, each a `Method` that is assembled from parts."""
