"""What becomes of a coordinate that a move takes out of the box.

A rule is a function `(previous, proposed, box) -> position` over `(n, dim)` arrays.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxswarm.core.box import Box

Boundary: TypeAlias = Callable[[jax.Array, jax.Array, Box], jax.Array]


def halfway(previous: jax.Array, proposed: jax.Array, box: Box) -> jax.Array:
    """Go half of the way to the wall. A swarm can close in on the wall, but does not pile up on it."""
    wall = box.clip(proposed)
    return jnp.where(wall == proposed, proposed, 0.5 * (previous + wall))


def reflect(previous: jax.Array, proposed: jax.Array, box: Box) -> jax.Array:
    """Bounce off the wall once. What would then cross the far wall stops on it."""
    wall = box.clip(proposed)
    return box.clip(wall + (wall - proposed))


def clip(previous: jax.Array, proposed: jax.Array, box: Box) -> jax.Array:
    """Stop on the wall. Once all the bests share a wall, a swarm cannot leave it."""
    return box.clip(proposed)


def wrap(previous: jax.Array, proposed: jax.Array, box: Box) -> jax.Array:
    """Come back in through the opposite wall, for variables that are periodic."""
    low = box.low[None]
    return jnp.where(box.outside(proposed), box.clip(low + (proposed - low) % box.width[None]), proposed)


BOUNDARIES: dict[str, Boundary] = {rule.__name__: rule for rule in (halfway, reflect, clip, wrap)}
