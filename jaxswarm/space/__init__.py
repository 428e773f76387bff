"""Search spaces: variables and bounds as users write them, and their coding as a flat box."""
