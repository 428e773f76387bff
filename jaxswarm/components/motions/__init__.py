"""Motions, the position updates of the swarms: PSO, QPSO, CLPSO, FIPS and binary PSO."""
