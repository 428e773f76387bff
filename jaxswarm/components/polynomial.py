"""Deb's simulated binary crossover and polynomial mutation, in the forms that keep within a box."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxswarm.core import draws
from jaxswarm.core.box import Box


def simulated_binary(first: jax.Array, second: jax.Array, key: jax.Array, eta: ArrayLike, box: Box) -> jax.Array:
    """Return a child of each pair of `(n, dim)` parents. Half of its genes are the first parent's.

    Each of the others is their mean +- b x half their distance. The density of b is (eta + 1) b^eta / 2 up to 1, and
    (eta + 1) b^-(eta + 2) / 2 beyond, cut off at the wall.
    """
    u, choice = draws.weights(key, first.shape, first.dtype)
    middle = (first + second) / 2
    half_distance = jnp.abs(first - second) / 2
    upward = choice < 0.25
    to_wall = jnp.where(upward, box.high[None] - middle, middle - box.low[None])
    alpha = 2 - _power(half_distance / jnp.maximum(to_wall, half_distance), eta + 1)  # twice the mass within the box
    quantile = u * alpha
    step = half_distance * _power(jnp.where(quantile <= 1, quantile, 1 / (2 - quantile)), 1 / (eta + 1))
    return jnp.where((choice < 0.5) & (half_distance > 0), middle + jnp.where(upward, step, -step), first)


def polynomial_mutation(x: jax.Array, key: jax.Array, eta: ArrayLike, rate: ArrayLike, box: Box) -> jax.Array:
    """Move each gene of `(n, dim)` points with probability `rate`, by d x the box's width.

    The density of d falls as (1 - |d|)^eta. Each side has half of the probability, and is cut off at its wall.
    """
    u = draws.uniform(key, x.shape, x.dtype)
    choice = draws.uniform(key, x.shape, jnp.float32, stream=1)
    width = box.width[None]
    upward = choice < rate / 2
    to_wall = jnp.where(upward, box.high[None] - x, x - box.low[None]) / jnp.where(width > 0, width, 1)
    mass_within_box = 1 - _power(1 - jnp.clip(to_wall, 0, 1), eta + 1)
    step = width * (1 - _power(1 - u * mass_within_box, 1 / (eta + 1)))
    return jnp.where(choice < rate, x + jnp.where(upward, step, -step), x)


def _power(base: jax.Array, exponent: ArrayLike) -> jax.Array:
    """Return `base ** exponent`, in a form that a CPU vectorises. The exponent is above 0."""
    return jnp.exp(exponent * jnp.log(base))
