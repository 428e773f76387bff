"""MA-ES, the matrix adaptation evolution strategy: a form of CMA-ES that needs no matrix decomposition.

It has the negative weights of active CMA-ES, and for many variables a diagonal matrix, as in sep-CMA-ES.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.components.boundaries import fold, room, unfold
from jaxswarm.components.particles import Motion, Particles
from jaxswarm.core import draws
from jaxswarm.core.checks import Scalar, real_number, whole_number
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, static
from jaxswarm.core.stored_names import stored_as

_MAX_DEVIATION = 0.28  # the most that a coordinate's deviation may be, in box widths
_MAX_CMU = 0.5  # even a huge population keeps half of the old shape, which helps on rugged ground
_MAX_NEGATIVE_RATE = 0.3


@stored_as("mean", "basis", "size_path", "shape_path", "shift", "stretch", "slices", "draws")
class Cloud(NamedTuple):
    """The state of MA-ES: its Gaussian search distribution, its evolution paths, and the sums for the next update."""

    mean: jax.Array  # (dim,), before folding
    basis: jax.Array  # (dim, dim), or its diagonal (dim,): it takes a normal draw to a step in `Context.unit`
    size_path: jax.Array  # (dim,) the step size's evolution path: recent moves of the mean, as normal draws
    shape_path: jax.Array  # (dim,) the basis's evolution path: the same over a longer time
    shift: jax.Array  # (dim,) sum(w z), over the batches since the last update
    stretch: jax.Array  # (2, *basis.shape) sum(w A z z') likewise, from the better and from the worse half
    batches: jax.Array  # how many have been summed
    draws: jax.Array  # (n, dim) the normal draws z of the batch that is being evaluated


class LearnedBasis(Motion):
    """The MA-ES update. Particles are drawn as mean + A z for normal z, and the mean and basis A follow the best.

        mean <- mean + A sum(w z)
        A <- A [I + c1/2 (p p' - I) + cmu/2 sum(w (z z' - I))] exp(cs/ds (|s| / E|z| - 1))

    The weights w fall with rank, and p and s are fading sums of the mean's moves. This is the matrix adaptation of
    Beyer and Sendhoff, "Simplify Your Covariance Matrix Adaptation Evolution Strategy", with the weights and rates
    of Hansen, "The CMA Evolution Strategy: A Tutorial". It needs no decomposition, and does not depend on the axes.

    A large population needs no large batch: it is drawn as several batches, each ranked on its own.

    Args:
        learning: a factor on c1 and cmu. At 0, only the size is learned.
        active: a factor on the negative weights, by which the worse half narrows the cloud.
        full_up_to: with more variables than this, A is diagonal, which keeps the cost linear in their number.
    """

    learning: Scalar = 1.0
    active: Scalar = 1.0
    full_up_to: int = static(default=100)

    _damping: ClassVar[float] = 1.0  # a factor on ds
    _widest: ClassVar[float] = _MAX_DEVIATION

    def __post_init__(self) -> None:
        self._set(
            learning=real_number("learning", self.learning, low=0),
            active=real_number("active", self.active, 0, 1),
            full_up_to=whole_number("full_up_to", self.full_up_to, 0),
        )

    def init(self, positions: jax.Array, context: Context) -> Cloud:
        unit = context.unit
        spread = jnp.std((positions - context.box.low[None]) / jnp.where(unit > 0, unit, 1)[None], axis=0)
        size = jnp.sum(spread) / jnp.maximum(jnp.sum(spread > 0), 1)
        return self.cloud(positions[0], jnp.where(size > 0, 0.8 * size, 0.2), len(positions), context)

    def move(self, state: Cloud, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Cloud]:
        learned = self.learn(state, context.order.rank(particles.current.fitness), 1, context)
        first = state._replace(mean=unfold(particles.global_best.x, context.box, context.frame))
        return self.draw(select(context.generation == 0, first, learned), key, context)

    def cloud(self, centre: jax.Array, size: jax.Array, count: int, context: Context) -> Cloud:
        """Return a distribution for batches of `count`, with a deviation of `size` units along each axis."""
        dim, zeros = len(centre), jnp.zeros_like(centre)
        basis = size * jnp.ones_like(centre)
        basis = jnp.diag(basis) if dim <= self.full_up_to else basis
        stretch, unused = jnp.zeros((2, *basis.shape), centre.dtype), jnp.zeros((count, dim), centre.dtype)
        return Cloud(
            unfold(centre, context.box, context.frame), basis, zeros, zeros, zeros, stretch, jnp.int32(0), unused
        )

    def draw(self, cloud: Cloud, key: jax.Array, context: Context) -> tuple[jax.Array, Cloud]:
        """Sample a batch, folded into the box, and keep its normal draws in the state."""
        return self._placed(cloud, draws.normal(key, cloud.draws.shape, cloud.draws.dtype), context)

    def _placed(self, cloud: Cloud, z: jax.Array, context: Context) -> tuple[jax.Array, Cloud]:
        points = cloud.mean[None] + context.unit[None] * _steps(cloud.basis, z)
        return fold(points, context.box, context.frame), cloud._replace(draws=z)

    def learn(self, cloud: Cloud, rank: jax.Array, batches_per_update: Scalar, context: Context) -> Cloud:
        """Add the last batch to the sums by its ranks, and update once they hold `batches_per_update` batches."""
        summed = self._summed(cloud, rank)
        return select(summed.batches >= batches_per_update, self._update(summed, context, self._widest), summed)

    def _summed(self, cloud: Cloud, rank: jax.Array) -> Cloud:
        """Add the last batch to the sums by its ranks."""
        z = cloud.draws
        better, worse = (jnp.asarray(w, cloud.mean.dtype)[rank] for w in _recombination_weights(len(rank)))
        # A bad point counts by its direction alone, or a long one could flatten the cloud.
        worse *= z.shape[1] / jnp.maximum(jnp.sum(z**2, axis=1), 1e-9)
        steps = _steps(cloud.basis, z)
        stretch = jnp.stack([_outer(cloud.basis, weights[:, None] * steps, z) for weights in (better, worse)])
        shift = jnp.sum(better[:, None] * z, axis=0)
        return cloud._replace(shift=cloud.shift + shift, stretch=cloud.stretch + stretch, batches=cloud.batches + 1)

    def _update(self, cloud: Cloud, context: Context, widest: Scalar) -> Cloud:
        """Update the mean, the evolution paths and the basis from the sums, and reset the sums."""
        count, dim = cloud.draws.shape
        basis = cloud.basis
        batches = cloud.batches.astype(basis.dtype)
        mu_eff = batches / weight_variance(count)  # the effective number of parents
        shift = cloud.shift / batches
        widen, narrow = cloud.stretch / batches

        cs, cc = (mu_eff + 2) / (dim + mu_eff + 5), (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
        damping = 1 + cs + 2 * jnp.maximum(jnp.sqrt((mu_eff - 1) / (dim + 1)) - 1, 0)
        speedup = 1 if basis.ndim == 2 else (dim + 2) / 3  # a diagonal has less to learn
        c1 = speedup * 2 / ((dim + 1.3) ** 2 + mu_eff)
        cmu = jnp.minimum(_MAX_CMU, speedup * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((dim + 2.0) ** 2 + mu_eff))
        negative_weight = self.active * jnp.minimum(1 + c1 / cmu, _MAX_NEGATIVE_RATE / cmu)

        size_path = (1 - cs) * cloud.size_path + jnp.sqrt(cs * (2 - cs) * mu_eff) * shift
        length = jnp.linalg.norm(size_path) / (math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
        steady = length < 1.4 + 2 / (dim + 1)  # h_sigma: while the size races up, the path says nothing of the shape
        path = (1 - cc) * cloud.shape_path + jnp.where(steady, jnp.sqrt(cc * (2 - cc) * mu_eff), 0) * shift

        along_path = _outer(basis, _steps(basis, path[None]), path[None])
        change = c1 * (along_path - basis) + cmu * (widen - basis - negative_weight * (narrow - basis))
        grown = (basis + self.learning / 2 * change) * jnp.exp(
            jnp.minimum(cs / (self._damping * damping) * (length - 1), 1)
        )
        mean = cloud.mean + context.unit * _steps(basis, shift[None])[0]
        emptied = jax.tree.map(jnp.zeros_like, cloud)._replace(draws=cloud.draws)
        basis = _clip_deviations(grown, mu_eff, widest, context)
        return emptied._replace(mean=mean, basis=basis, size_path=size_path, shape_path=path)


class MirroredBasis(LearnedBasis):
    """`LearnedBasis` with draws in mirrored pairs, a size that adapts twice as fast, and a narrower limit on it.

    A pair cancels most of the noise in the mean's step, which on rugged ground is worth a much larger population. See
    Brockhoff, Auger, Hansen, Arnold and Hohm, "Mirrored Sampling and Sequential Selection for Evolution Strategies".
    """

    _damping: ClassVar[float] = 0.5
    _widest: ClassVar[float] = 0.11

    def draw(self, cloud: Cloud, key: jax.Array, context: Context) -> tuple[jax.Array, Cloud]:
        return self._placed(cloud, mirrored_draws(key, cloud.draws.shape, cloud.draws.dtype), context)


def mirrored_draws(key: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """Return rows of normal draws, of which the second half are the negatives of the first."""
    count, dim = shape
    z = draws.normal(key, (count - count // 2, dim), dtype)
    return jnp.concatenate([z, -z[: count // 2]])


def _recombination_weights(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights by rank, of the better half and of the worse. Each set sums to 1."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    better, worse = np.maximum(raw, 0), np.maximum(-raw, 0)
    return better / better.sum(), worse / worse.sum()


def weight_variance(count: int) -> float:
    """Return the variance of each coordinate of sum(w z) for one batch, where the ranks are random."""
    return float(np.sum(_recombination_weights(count)[0] ** 2))


def _steps(basis: jax.Array, z: jax.Array) -> jax.Array:
    """Return A z for each row z, with a full or a diagonal basis A."""
    return jnp.matmul(z, basis.T, precision="highest") if basis.ndim == 2 else z * basis[None]


def _outer(basis: jax.Array, steps: jax.Array, z: jax.Array) -> jax.Array:
    """Return the sum of the rows' outer products, or its diagonal if the basis is diagonal."""
    return jnp.matmul(steps.T, z, precision="highest") if basis.ndim == 2 else jnp.sum(steps * z, axis=0)


def _clip_deviations(basis: jax.Array, mu_eff: jax.Array, widest: Scalar, context: Context) -> jax.Array:
    """Keep each coordinate's deviation within the box, and a discrete one's wide enough to reach its neighbours."""
    deviation = jnp.linalg.norm(basis, axis=1) if basis.ndim == 2 else jnp.abs(basis)
    least = jnp.where(context.discrete, jnp.minimum(0.2, mu_eff / len(basis)) / context.unit, 0)
    most = jnp.where(context.discrete, _MAX_DEVIATION, widest) * room(context.box, context.frame)
    factor = jnp.where(deviation > 0, jnp.clip(deviation, least, most) / deviation, 1)
    return basis * (factor[:, None] if basis.ndim == 2 else factor)
