"""Genetic algorithms, real-coded and quantum-inspired."""
