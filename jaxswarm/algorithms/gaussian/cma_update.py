"""One update of CMA-ES's search distribution, for a population of any number of batches.

The symbols are those of Hansen, "The CMA Evolution Strategy: A Tutorial". Steps are whitened by the covariance's
Cholesky factor and not by its square root, which searches as well at a fraction of the cost (Krause, Arbones and
Igel, "CMA-ES with Optimal Covariance Update and Storage Complexity"). The step size's rate and damping are
those of Hansen's `cma` 4, which changes it more slowly in a large population than the tutorial does.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxswarm.core import draws
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Array

_MAX_DEVIATION = 1 / 3  # of a coordinate, in box widths


@stored_as("mean", "sigma", "factor", "size_path", "shape_path")
class Gaussian(NamedTuple):
    """The distribution of mean + width sigma factor z for normal z, and its evolution paths."""

    mean: jax.Array  # (dim,), before folding
    sigma: jax.Array
    factor: jax.Array  # (dim, dim) lower triangular
    size_path: jax.Array  # (dim,)
    shape_path: jax.Array  # (dim,)

    @classmethod
    def isotropic(cls, mean: jax.Array, sigma: jax.Array) -> "Gaussian":
        zeros = jnp.zeros_like(mean)
        return cls(mean, sigma.astype(mean.dtype), jnp.eye(len(mean), dtype=mean.dtype), zeros, zeros)


def deviations(gaussian: Gaussian) -> jax.Array:
    """Return each coordinate's deviation, in box widths."""
    return gaussian.sigma * jnp.linalg.norm(gaussian.factor, axis=1)


def normal_draws(key: Array, batch: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """Return the draws z of one batch of a population."""
    return draws.normal(draws.fold_in(key, batch + 1), shape, dtype)


def updated(
    gaussian: Gaussian,
    rank: jax.Array,
    batches: jax.Array,
    key: Array,
    generation: jax.Array,
    width: jax.Array,
    room: ArrayLike = 1.0,
) -> Gaussian:
    """Return the distribution after a population, of which `rank` has a row for each of the first `batches`."""
    (most, size), dim, dtype, factor = rank.shape, len(width), width.dtype, gaussian.factor
    table = jnp.asarray(_rates(most, size, dim), dtype)
    midpoint, positive, negative, mu_eff, c1, cmu, total = table[batches - 1]

    def add(batch: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z = normal_draws(key, batch, (size, dim), dtype)
        raw = midpoint - jnp.log(rank[batch].astype(dtype) + 1)
        better = positive * jnp.maximum(raw, 0)
        # A bad point counts by its direction alone, or a long one could leave the covariance indefinite.
        worse = negative * jnp.minimum(raw, 0) * dim / jnp.maximum(jnp.sum(z**2, axis=1), 1e-9)
        return sums[0] + better @ z, sums[1] + ((better + worse)[:, None] * z).T @ z

    shift, scatter = jax.lax.fori_loop(jnp.int32(0), batches, add, (jnp.zeros_like(width), jnp.zeros_like(factor)))
    step = factor @ shift
    cs, cc = jnp.minimum((mu_eff + 2) / (dim + mu_eff + 3), 0.5), (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
    damping = 1 + cs + 2 * jnp.maximum(max(1, 3 * (1 - 0.5 ** (dim / 9))) * jnp.sqrt((mu_eff - 1) / (dim + 1)) - 1, 0)

    size_path = (1 - cs) * gaussian.size_path + jnp.sqrt(cs * (2 - cs) * mu_eff) * shift
    length = jnp.linalg.norm(size_path) / (math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
    steady = length / jnp.sqrt(1 - (1 - cs) ** (2 * generation.astype(dtype) + 2)) < 1.4 + 2 / (dim + 1)  # h_sigma
    path = (1 - cc) * gaussian.shape_path + jnp.where(steady, jnp.sqrt(cc * (2 - cc) * mu_eff), 0) * step

    kept = 1 + jnp.where(steady, 0, c1 * cc * (2 - cc)) - c1 - cmu * total
    covariance = factor @ (kept * jnp.eye(dim, dtype=dtype) + cmu * scatter) @ factor.T + c1 * jnp.outer(path, path)
    sigma = gaussian.sigma * jnp.exp(jnp.minimum(cs / damping * (length - 1), 1))
    new = Gaussian(
        gaussian.mean + width * gaussian.sigma * step, sigma, jnp.linalg.cholesky(covariance), size_path, path
    )
    return new._replace(factor=new.factor * jnp.minimum(_MAX_DEVIATION * room / deviations(new), 1)[:, None])


@functools.cache
def _rates(most: int, size: int, dim: int) -> np.ndarray:
    """Tabulate the weights and the learning rates for populations of 1 to `most` batches.

    A row holds ln((lambda + 1) / 2), the factors on the positive and the negative raw weights, mu_eff, c1, c_mu and
    the sum of all weights.
    """
    rows = []
    for count in range(size, most * size + 1, size):
        midpoint = math.log((count + 1) / 2)
        raw = midpoint - np.log(np.arange(1, count + 1))
        better, worse = raw[raw > 0], -raw[raw < 0]
        mu_eff, mu_worse = (weights.sum() ** 2 / np.sum(weights**2) for weights in (better, worse))
        c1 = 2 / ((dim + 1.3) ** 2 + mu_eff)
        cmu = min(1 - c1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((dim + 2) ** 2 + mu_eff))
        negative = min(1 + c1 / cmu, 1 + 2 * mu_worse / (mu_eff + 2), (1 - c1 - cmu) / (dim * cmu))
        rows.append((midpoint, 1 / better.sum(), negative / worse.sum(), mu_eff, c1, cmu, 1 - negative))
    return np.array(rows)
