"""The box in which a method moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Box(NamedTuple):
    """An axis-aligned box with inclusive limits, each `(dim,)`. Its methods take `(n, dim)` points."""

    low: jax.Array
    high: jax.Array

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    @property
    def width(self) -> jax.Array:
        return self.high - self.low

    def outside(self, points: jax.Array) -> jax.Array:
        """Return whether each coordinate lies beyond its limits, `(n, dim)`."""
        return (points < self.low[None]) | (points > self.high[None])

    def clip(self, points: jax.Array) -> jax.Array:
        """Return the nearest points in the box. A coordinate that is NaN goes to the lower limit."""
        low, high = self.low[None], self.high[None]
        raised = jnp.where(points > low, points, low)  # each line is one instruction on x86
        return jnp.where(raised < high, raised, high)

    def from_unit(self, fractions: jax.Array) -> jax.Array:
        """Stretch points of the unit cube over the box."""
        return self.clip(self.low[None] + fractions * self.width[None])
