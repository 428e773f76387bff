"""Ways for a swarm's particles to move."""
