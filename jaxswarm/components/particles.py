"""A swarm's particles, the `Motion` and `Operator` interfaces, and the rules by which candidates replace bests."""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxswarm.backend.platform import total
from jaxswarm.core.fitness import Order, Scored, rank_active
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import PyTree, select, take
from jaxswarm.types import Tree


class Particles(NamedTuple):
    """A swarm's positions, bests and neighbours, as motions and operators see them."""

    current: Scored  # (population, dim)
    personal_best: Scored  # (population, dim)
    global_best: Scored  # (dim,)
    neighbours: jax.Array | None = None  # (population, count) indices, for a motion; None where all see all
    active: jax.Array | None = None  # where the population follows a schedule, its size. Later rows are copies.

    def shared_bests(self, order: Order) -> Scored:
        """Return the point that each particle shows to its neighbours: usually its personal best.

        An operator can find a global best that is no particle's own. The leading particle shows that instead, so
        that it spreads along the links as any other find does.
        """
        bests = self.personal_best
        global_best = jax.tree.map(lambda leaf: leaf[None], self.global_best)
        is_leader = jnp.arange(len(bests.x)) == order.argbest(bests.fitness)
        return select(is_leader & order.better(global_best.fitness, bests.fitness), global_best, bests)

    def neighbourhood_best(self, order: Order) -> jax.Array:
        """Return each neighbourhood's best point, `(population, dim)`, or `(1, dim)` where all see all.

        A particle belongs to its own neighbourhood.
        """
        if self.neighbours is None:
            return self.global_best.x[None]
        shared = self.shared_bests(order)
        members = jnp.column_stack([jnp.arange(len(shared.x), dtype=jnp.int32), self.neighbours])

        def best_of(indices: jax.Array) -> jax.Array:
            return take(indices, order.argbest(take(shared.fitness, indices)))

        return take(shared.x, jax.vmap(best_of)(members))

    def mean_best(self, weights: jax.Array | None = None) -> jax.Array:
        """Return the mean of the personal bests, `(dim,)`. It is exact once they coincide."""
        offsets = self.personal_best.x - self.global_best.x[None]
        if self.active is not None:
            weights = jnp.where(jnp.arange(len(offsets)) < self.active, 1 if weights is None else weights, 0)
            weights = weights.astype(offsets.dtype)
        if weights is not None:
            offsets *= weights[:, None] / jnp.mean(weights)
        return self.global_best.x + total(offsets) / len(offsets)

    def diversity(self) -> jax.Array:
        """Return the mean distance of the live particles from their centre."""
        x = self.current.x
        count = len(x) if self.active is None else self.active
        is_live = jnp.arange(len(x)) < count
        offsets = jnp.where(is_live[:, None], x - x[:1], 0)  # so that a swarm at one point gives exactly 0
        offsets = jnp.where(is_live[:, None], offsets - total(offsets)[None] / count, 0)
        # Swarms contract until the squares of their offsets would underflow.
        scale = jnp.maximum(jnp.max(jnp.abs(offsets)), jnp.finfo(x.dtype).tiny)
        return scale * (jnp.sum(jnp.sqrt(jnp.sum((offsets / scale) ** 2, axis=1))) / count)


def members_as_particles(members: Scored, context: Context, active: ArrayLike | None = None) -> Particles:
    """Return a population that has no memory as particles, each of which is its own best."""
    return Particles(members, members, context.best, active=None if active is None else jnp.asarray(active))


def seeing(particles: Particles, context: Context) -> Context:
    """Return the context for a part or a schedule that acts on these particles."""
    return context._replace(fitness=particles.current.fitness, particles=particles)


class Motion(PyTree, abc.ABC):
    """Base class of the rules that move particles from one generation to the next."""

    def init(self, positions: jax.Array, context: Context) -> Tree:
        """Return the state that the motion keeps between moves, or None."""
        return None

    @abc.abstractmethod
    def move(self, state: Tree, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Tree]:
        """Return the positions that the particles head for, before the boundary rule, and the new state."""

    def report(self, state: Tree, context: Context) -> Mapping[str, ArrayLike]:
        """Return numbers by name, as `Method.report` does. `state` and `context` are those of the next `move`."""
        return {}


class Operator(PyTree, abc.ABC):
    """Base class of the rules that add candidates to the particles' batch, and take them in once evaluated."""

    @property
    def label(self) -> str:
        """The operator's name in an audit."""
        return type(self).__name__

    @abc.abstractmethod
    def size(self, population: int) -> int:
        """Return the number of candidates in each generation."""

    def init(self, population: int, key: jax.Array, context: Context) -> Tree:
        """Return the state that the operator keeps between generations, or None."""
        return None

    @abc.abstractmethod
    def propose(self, state: Tree, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Tree]:
        """Return `(size, dim)` candidates, which the engine clips to the box, and the new state."""

    @abc.abstractmethod
    def absorb(self, particles: Particles, candidates: Scored, key: jax.Array, context: Context) -> Particles:
        """Take evaluated candidates in. Those of the first batch come from the swarm's initialiser."""

    def report(self, state: Tree, context: Context) -> Mapping[str, ArrayLike]:
        """Return numbers by name, as `Method.report` does. `state` and `context` are those of the next `propose`."""
        return {}


def replace_best(particles: Particles, candidates: Scored, order: Order) -> Particles:
    """Replace the global best with the best candidate, if that is better."""
    return particles._replace(global_best=order.keep_better(particles.global_best, order.best(candidates)))


def replace_worst(particles: Particles, candidates: Scored, order: Order) -> Particles:
    """Replace the worst personal bests, and those particles' positions, with candidates that are better.

    Pairing the k-th best candidate with the k-th worst particle keeps the same points as offering the
    candidates one by one would. The global best is updated too.
    """
    population = len(particles.current.x)
    count = len(candidates.x)
    fitness = particles.personal_best.fitness
    if particles.active is None:
        rank_from_worst = population - 1 - order.rank(fitness)
    else:
        rank_from_worst = particles.active - 1 - rank_active(order, fitness, particles.active)
        rank_from_worst = jnp.where(jnp.arange(population) < particles.active, rank_from_worst, count)
    offered = take(candidates, take(order.argsort(candidates.fitness), jnp.minimum(rank_from_worst, count - 1)))
    accepted = (rank_from_worst < count) & order.better(offered.fitness, fitness)
    return replace_best(particles, candidates, order)._replace(
        current=select(accepted, offered, particles.current),
        personal_best=select(accepted, offered, particles.personal_best),
    )
