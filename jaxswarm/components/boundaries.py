"""Boundary handling: what becomes of a coordinate that a move takes out of the box.

A boundary rule is a function `(previous, proposed, box) -> position` over `(n, dim)` arrays. MA-ES needs none: it
searches all of space, which `fold` maps into the box.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxswarm.core.box import Box, Frame
from jaxswarm.core.method import Context

Boundary: TypeAlias = Callable[[jax.Array, jax.Array, Box], jax.Array]

_MARGIN = 0.02  # of `fold`, in box widths
_OPEN_ROOM = 1000  # windows. A cloud must outgrow one to travel, but must not overflow where a variable has no effect.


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


def fold(points: jax.Array, box: Box, frame: Frame | None = None) -> jax.Array:
    """Map all of space smoothly into the box, or into a frame's true limits, for searches that know nothing of walls.

    Away from the walls it is the identity. Within a margin of one it is a parabola that touches the wall, so that an
    optimum there becomes an ordinary smooth minimum, and beyond that it mirrors.
    """
    if frame is not None and not frame.walled:
        return points
    box, margin = _walls(box, frame)
    low, high, margin = box.low[None], box.high[None], margin[None]
    outer = Box(box.low - margin[0], box.high + margin[0])
    span = outer.width[None]
    phase = points - outer.low[None]
    mirrored = outer.low[None] + jnp.abs(phase - 2 * span * jnp.round(phase / (2 * span)))
    if frame is not None:  # measured from a wall that is far away, a point would lose all its digits
        mirrored = jnp.where(frame.is_open[None], 2 * outer.clip(points) - points, mirrored)
    x = jnp.where(outer.outside(points), mirrored, points)
    below, above = (x - outer.low[None]) / (2 * margin), (outer.high[None] - x) / (2 * margin)
    return box.clip(jnp.where(below < 1, low + margin * below**2, jnp.where(above < 1, high - margin * above**2, x)))


def unfold(point: jax.Array, box: Box, frame: Frame | None = None) -> jax.Array:
    """Return a `(dim,)` point that `fold` maps to this one."""
    box, margin = _walls(box, frame)
    below, above = point - box.low, box.high - point
    near_low = box.low + margin * (2 * jnp.sqrt(below / margin) - 1)
    near_high = box.high - margin * (2 * jnp.sqrt(above / margin) - 1)
    return jnp.where(below < margin, near_low, jnp.where(above < margin, near_high, point))


def _walls(box: Box, frame: Frame | None) -> tuple[Box, jax.Array]:
    """Return the limits at which `fold` mirrors, and its margin."""
    return (box, _MARGIN * box.width) if frame is None else (frame.limits, _MARGIN * frame.unit)


def safe_unit(context: Context) -> jax.Array:
    """Return `context.unit`, with 1 along a coordinate that is fixed, so that it can divide."""
    return jnp.where(context.unit > 0, context.unit, 1)


def reach(box: Box, frame: Frame | None) -> jax.Array | float:
    """Return the box's present width along each coordinate, in the frame's units."""
    return 1.0 if frame is None else jnp.where(frame.unit > 0, box.width / frame.unit, 1)


def room(box: Box, frame: Frame | None) -> jax.Array | float:
    """Return how far a cloud may spread along each coordinate, in the frame's units."""
    return 1.0 if frame is None else reach(box, frame) * jnp.where(frame.is_open, _OPEN_ROOM, 1)
