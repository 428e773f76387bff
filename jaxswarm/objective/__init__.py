"""The user's objective and constraints, and the evaluators through which the engine calls them."""
