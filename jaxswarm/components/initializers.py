"""Initialisers, which place the first population: uniform, arcsine, chaotic, Sobol, Halton and Faure.

An initialiser is a function `(key, n, box) -> (n, dim) points`. The quasi-random ones are scrambled by the
key, so that runs differ and no particle starts on a corner or at the centre.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxswarm import qmc
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.checks import assert_part_shape

Initializer: TypeAlias = Callable[[jax.Array, int, Box], jax.Array]


def uniform(key: jax.Array, n: int, box: Box) -> jax.Array:
    """Draw points uniformly from the box."""
    return box.from_unit(draws.uniform(key, (n, box.dim), box.low.dtype))


def arcsine(key: jax.Array, n: int, box: Box) -> jax.Array:
    """Draw the cosines of uniform angles, as qubit chromosomes start. They crowd towards the walls."""
    return box.from_unit((1 + jnp.cos(jnp.pi * draws.uniform(key, (n, box.dim), box.low.dtype))) / 2)


def chaotic(key: jax.Array, n: int, box: Box) -> jax.Array:
    """Follow the logistic map z <- 4 z (1 - z) from each point to the next, from a uniform start on each axis.

    In the long run the points have the arcsine distribution, and so crowd towards the walls.
    """
    fresh = draws.uniform(key, (n, box.dim), box.low.dtype)

    def step(z: jax.Array, restart: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = logistic_map(z, restart)
        return z, z

    return box.from_unit(jax.lax.scan(step, jnp.zeros_like(fresh[0]), fresh)[1])


def logistic_map(z: jax.Array, restart: jax.Array) -> jax.Array:
    """Return 4 z (1 - z). Rounding lands an orbit on a fixed point sooner or later, and it then takes `restart`."""
    mapped = 4 * z * (1 - z)
    return jnp.where(mapped == z, restart, mapped)


def sobol(key: jax.Array, n: int, box: Box) -> jax.Array:
    """Return the first points of a scrambled Sobol sequence over the box."""
    return box.from_unit(qmc.sobol(n, box.dim, key=key, dtype=box.low.dtype))


def halton(key: jax.Array, n: int, box: Box) -> jax.Array:
    """Return the first points of a scrambled Halton sequence over the box."""
    return box.from_unit(qmc.halton(n, box.dim, key=key, dtype=box.low.dtype))


def faure(key: jax.Array, n: int, box: Box) -> jax.Array:
    """Return the first points of a scrambled Faure sequence over the box."""
    return box.from_unit(qmc.faure(n, box.dim, key=key, dtype=box.low.dtype))


INITIALIZERS: dict[str, Initializer] = {
    rule.__name__: rule for rule in (uniform, arcsine, chaotic, sobol, halton, faure)
}


def initial_points(initializer: Initializer, key: jax.Array, n: int, box: Box) -> jax.Array:
    """Call an initialiser, which may be a user's, and assert that it returns a row for each point.

    The number of rows is left to the engine's check of the batch, since a method's `init` may hold some back.
    """
    points = initializer(key, n, box)
    assert_part_shape("initializer", initializer, points, (None, box.dim))
    return points
