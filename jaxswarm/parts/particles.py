"""A swarm's particles, the interfaces of what moves and extends them, and the ways for a candidate to enter."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.backend.platform import total
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import PyTree, select, take


class Particles(NamedTuple):
    """What motions and operators see of a swarm."""

    current: Scored  # (population, dim)
    personal_best: Scored  # (population, dim)
    global_best: Scored  # (dim,)
    neighbours: jax.Array | None = None  # (population, count) indices, for a motion; None where all see all

    def shared_bests(self, order: Order) -> Scored:
        """What each particle shows to its neighbours: its personal best.

        An operator can find a global best that is no particle's own. The leading particle shows that instead, so
        that it spreads along the links as any other find does.
        """
        bests = self.personal_best
        found = jax.tree.map(lambda leaf: leaf[None], self.global_best)
        leads = jnp.arange(len(bests.x)) == order.argbest(bests.fitness)
        return select(leads & order.better(found.fitness, bests.fitness), found, bests)

    def neighbourhood_best(self, order: Order) -> jax.Array:
        """The best point of each particle and its neighbours, `(population, dim)`, or `(1, dim)` where all see all."""
        if self.neighbours is None:
            return self.global_best.x[None]
        shared = self.shared_bests(order)
        members = jnp.column_stack([jnp.arange(len(shared.x), dtype=jnp.int32), self.neighbours])
        return take(shared.x, jax.vmap(lambda row: take(row, order.argbest(take(shared.fitness, row))))(members))

    def mean_best(self, weights: jax.Array | None = None) -> jax.Array:
        """The mean of the personal bests, `(dim,)`. It is exact once they coincide."""
        offsets = self.personal_best.x - self.global_best.x[None]
        if weights is not None:
            offsets *= weights[:, None] / jnp.mean(weights)
        return self.global_best.x + total(offsets) / len(offsets)


class Motion(PyTree, abc.ABC):
    """How particles get from one generation to the next."""

    def init(self, positions: jax.Array, context: Context) -> Any:
        """Whatever the motion remembers between moves."""
        return None

    @abc.abstractmethod
    def move(self, state: Any, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        """The positions that the particles head for, before the boundary rule, and the new state."""


class Operator(PyTree, abc.ABC):
    """Extra candidates that are evaluated in the same batch as the particles, and what to do with them."""

    @property
    def label(self) -> str:
        """What an audit calls it."""
        return type(self).__name__

    @abc.abstractmethod
    def size(self, population: int) -> int:
        """The number of candidates in each generation."""

    def init(self, population: int, key: jax.Array, context: Context) -> Any:
        """Whatever the operator remembers between generations."""
        return None

    @abc.abstractmethod
    def propose(self, state: Any, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        """`(size, dim)` candidates, which the engine clips to the box, and the new state."""

    @abc.abstractmethod
    def absorb(self, particles: Particles, candidates: Scored, key: jax.Array, context: Context) -> Particles:
        """Take evaluated candidates in. Those of the first batch come from the swarm's initialiser."""


def replace_best(particles: Particles, candidates: Scored, order: Order) -> Particles:
    """The best candidate becomes the global best, if it is better."""
    return particles._replace(global_best=order.keep_better(particles.global_best, order.best(candidates)))


def replace_worst(particles: Particles, candidates: Scored, order: Order) -> Particles:
    """Each candidate replaces the worst personal best, and that particle's position, if it is better.

    Pairing the k-th best candidate with the k-th worst particle keeps the same points as offering the
    candidates one by one would. The global best is updated too.
    """
    population, count = len(particles.current.x), len(candidates.x)
    from_worst = population - 1 - order.rank(particles.personal_best.fitness)
    offered = take(candidates, take(order.argsort(candidates.fitness), jnp.minimum(from_worst, count - 1)))
    accepted = (from_worst < count) & order.better(offered.fitness, particles.personal_best.fitness)
    return replace_best(particles, candidates, order)._replace(
        current=select(accepted, offered, particles.current),
        personal_best=select(accepted, offered, particles.personal_best),
    )
