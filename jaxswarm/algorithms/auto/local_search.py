"""Iterated local search in several chains side by side, which learns which kinds of move pay.

Each row of a batch is a chain. It takes any move that is no worse, and is kicked when none has gained for a while.
Every rule compares fitness and does no arithmetic on it, so none depends on the objective's offset or scale.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.core import draws
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, take
from jaxswarm.core.stored_names import stored_as

_PATIENCE = 0.6  # neighbourhoods without a gain, after which a chain is kicked
_LEAST_BUDGET = 1.5  # neighbourhoods that must remain for each chain, or chains are merged
_EPOCH = 8  # neighbourhoods for each chain, after which all start afresh: by then their guides have made them alike
_MEMORY = 5000  # evaluations over which the moves' records fade
_LEAST_SHARE = 0.01  # of each kind of move


@stored_as("current", "personal_best", "idle", "kicks", "kinds", "tries", "gains")
class Chains(NamedTuple):
    """The state of the chains, and the record of each kind of move."""

    current: Scored  # (n, dim)
    personal_best: Scored  # (n, dim)
    idle: jax.Array  # (n,) evaluations since `current` improved
    kicks: jax.Array  # (n,) moves still to be taken, whatever they do to the fitness
    kinds: jax.Array  # (n,) of the moves that are being evaluated
    tries: jax.Array  # (kinds,) fading counts
    gains: jax.Array  # (kinds,)

    @classmethod
    def begin(cls, points: jax.Array, like: Fitness, kinds: int) -> "Chains":
        """Start a chain at each point, which is yet to be evaluated."""
        start = Scored(points, like.worst_like(len(points)))
        zeros, ones = jnp.zeros(len(points), jnp.int32), jnp.ones(kinds, points.dtype)
        return cls(start, start, zeros, zeros + 1, zeros, ones, ones / 10)

    def accept(self, batch: Scored, order: Order) -> "Chains":
        """Return the chains after each has taken or refused its row of the batch."""
        kicked = self.kicks > 0
        gained = order.better(batch.fitness, self.current.fitness)
        current = select(order.better(self.current.fitness, batch.fitness) & ~kicked, self.current, batch)

        tried = (self.kinds[:, None] == jnp.arange(len(self.tries), dtype=jnp.int32)[None]) & ~kicked[:, None]
        worth = jnp.where(gained, 1 + self.idle.astype(self.gains.dtype) / 10, 0)  # more, where gains had dried up
        fading = math.exp(-len(kicked) / _MEMORY)
        return self._replace(
            current=current,
            personal_best=order.keep_better(self.personal_best, current),
            idle=jnp.where(gained | kicked, 0, self.idle),
            kicks=jnp.maximum(self.kicks - 1, 0),
            tries=fading * self.tries + jnp.sum(tried, axis=0, dtype=self.tries.dtype),
            gains=fading * self.gains + jnp.sum(jnp.where(tried, worth[:, None], 0), axis=0) + 1e-4,
        )

    def follow_best(self, context: Context) -> "Chains":
        """Move the first chain to the run's best point, if that has just improved."""
        moves = (jnp.arange(len(self.idle)) == 0) & (context.stall == 0)
        there = jax.tree.map(lambda leaf: leaf[None], context.best)
        return self._replace(current=select(moves, there, self.current), kicks=jnp.where(moves, 0, self.kicks))

    def advance(self, neighbourhood: int, longest_kick: int, key: jax.Array, context: Context) -> "Chains":
        """Merge the chains that the budget cannot carry, kick those that are stuck, and choose each row's next move.

        Rows that are merged try several moves from one point, and all go on from the best of them.
        """
        count = len(self.idle)
        rows = jnp.arange(count, dtype=jnp.int32)
        affordable = jnp.clip(context.remaining.astype(jnp.float32) * (count / _LEAST_BUDGET / neighbourhood), 1, count)
        # Powers of two, so that each merger joins whole chains.
        chains = jnp.where(affordable == count, count, 1 << (31 - jax.lax.clz(affordable.astype(jnp.int32))))
        chain, by_rank = rows % chains, context.order.argsort(self.current.fitness)
        leader = by_rank[jnp.full_like(rows, count).at[chain[by_rank]].min(rows)[chain]]
        current, idle, kicks = take((self.current, self.idle + count // chains, self.kicks), leader)

        coin, depth, lot = draws.uniform(key, (3, count), self.tries.dtype)
        stuck = idle > min(int(_PATIENCE * neighbourhood), 2**30)
        current = select(stuck & (coin[chain] < 0.5), take(self.personal_best, chain), current)
        kicks = jnp.where(stuck, (2 * max(longest_kick / 2, 2) ** depth[chain]).astype(jnp.int32), kicks)
        afresh = (context.generation + 1) % min(_EPOCH * neighbourhood, 2**30) == 0
        bests = select(afresh, current._replace(fitness=current.fitness.worst_like()), self.personal_best)
        kicks = jnp.where(afresh, 2 * longest_kick, kicks)

        rates = (self.gains / (self.tries + 1)) ** 2
        shares = jnp.cumsum(rates / jnp.sum(rates) + _LEAST_SHARE)
        kinds = jnp.sum(lot[:, None] * shares[-1] > shares[None, :-1], axis=1, dtype=jnp.int32)
        return Chains(current, bests, jnp.where(stuck, 0, idle), kicks, kinds, self.tries, self.gains)
