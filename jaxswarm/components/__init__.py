"""The pieces of a method: motions, topologies, schedules, operators, boundary rules and initialisers."""
