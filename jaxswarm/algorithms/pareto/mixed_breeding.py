"""The default for several objectives: a genetic algorithm and differential evolution that share one population."""

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.pareto.base import ParetoMethod, unevaluated
from jaxswarm.components.polynomial import simulated_binary
from jaxswarm.core import draws
from jaxswarm.core.dominance import chosen_first, joined, sort_into_fronts
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, take
from jaxswarm.core.thinning import thinned

_CROSSOVER_ETA, _WEIGHT = 15.0, 0.5
_MUTATED = 0.3  # of the differential children. The others keep to the directions in which the population lies.


class MixedBreeding(ParetoMethod):
    """Half of the children are simulated binary crosses of two parents, and half are a + (b - c) / 2 of three.

    The first kind suits variables that act apart, and the second those that act together. Parents win tournaments by
    their fronts. A discrete variable that mutates moves by at least one value.
    """

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, Scored]:
        return points, unevaluated(points, context)

    def update(self, state: Scored, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, Scored]:
        count, half, pool = self.population, self.population // 2, joined(state, batch)
        rows, level = survivors(pool.fitness, count, context.order)
        members, (first, second) = take(pool, rows), draws.integers(key, (2, 3, count), count)
        a, b, c = take(members.x, jnp.where(level[first] <= level[second], first, second))
        crosses = simulated_binary(a[:half], b[:half], draws.fold_in(key, 0), _CROSSOVER_ETA, context.box)
        children = jnp.concatenate([crosses, context.box.clip(a + _WEIGHT * (b - c))[half:]])

        step = self._mutated(children, draws.fold_in(key, 1), context) - children
        step = jnp.where(context.discrete[None] & (jnp.abs(step) < 1), jnp.sign(step), step)
        return children + select(jnp.arange(count) < half + _MUTATED * (count - half), step, 0), members


def survivors(fitness: Fitness, count: int, order: Order) -> tuple[jax.Array, jax.Array]:
    """Return the rows of the `count` points that survive, and their fronts. An infeasible one has a front of its own.

    Whole fronts survive while there is room, and the next is `thinned`.
    """
    source, values, excess, rank = sort_into_fronts(fitness, order)
    index = jnp.arange(len(rank), dtype=jnp.int32)
    level = jnp.where(excess == 0, rank, len(rank) + index)
    last = jnp.sort(level, stable=False)[count - 1]
    rows, kept = thinned(values, level == last, count - jnp.sum(level < last, dtype=jnp.int32))
    cut = jnp.zeros(len(rank), bool).at[rows].set(index < kept, unique_indices=True)
    return take((source, level), chosen_first((level < last) | cut)[:count])
