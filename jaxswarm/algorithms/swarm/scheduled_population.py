"""A swarm whose population follows a schedule. Its arrays keep the largest size, and only the active rows are spent.

The parts see the active particles first, and then copies of them in turn. So whatever a motion does with all rows,
such as to choose one at random or to follow a ring, it does with particles that are alive, and it needs no mask.
A swarm that shrinks loses its worst. One that grows makes copies real, which have moved by draws of their own.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.swarm.immediate_updating import particle_axes
from jaxswarm.components.particles import Particles
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Tree

if TYPE_CHECKING:
    from jaxswarm.algorithms.swarm.particle_swarm import Swarm, SwarmState


@stored_as("swarm", "active")
class ScheduledState(NamedTuple):
    """A swarm's state, and how many of its particles are in the batch."""

    swarm: "SwarmState"
    active: jax.Array


def counts(swarm: "Swarm", active: Tree) -> list[Tree]:
    """Return the rows of the particles, and of each operator's candidates, which keep their proportion."""
    sizes = [end - start for start, end in itertools.pairwise([0, *swarm._row_ends()])]
    return [_share(size, active, swarm.population) for size in sizes]


def _share(size: int, active: Tree, population: int) -> Tree:
    """Return size x active / population, rounded up, even where the product is beyond int32."""
    if isinstance(active, int) or size * population < 2**31:
        return -(-size * active // population)
    guess = (active.astype(jnp.float32) * (size / population)).astype(active.dtype)
    return guess - (guess * population - size * active) // population  # the products wrap alike


def init(swarm: "Swarm", state: "SwarmState", points: jax.Array, active: int) -> tuple[jax.Array, ScheduledState]:
    """Return the first batch and the state, from those of a swarm that keeps its size."""
    return _packed(swarm, points, jnp.int32(active)), ScheduledState(state, jnp.int32(active))


def update(
    swarm: "Swarm", state: ScheduledState, batch: Scored, active: jax.Array, key: jax.Array, context: Context
) -> tuple[jax.Array, ScheduledState]:
    """Learn from a batch. Return the next one, which has `active` particles, and the new state."""
    rows, index = _unpacked(swarm, batch, state.active), jnp.arange(swarm.population, dtype=jnp.int32)
    particles = swarm._learn(state.swarm, take(rows, slice(swarm.population)), context.order)
    particles = swarm._absorb(_rearranged(particles, index % state.active, state.active), rows, key, context)

    survivors = _survivors(particles.personal_best, state.active, active, context.order)
    source = take(survivors, index % jnp.minimum(state.active, active))
    particles = _rearranged(particles, source, active)
    motion = jax.tree.map(
        lambda leaf, axis: leaf if axis is None else jnp.take(leaf, source, axis=axis, mode="clip"),
        state.swarm.motion,
        particle_axes(swarm, state.swarm.motion, context),
    )
    points, moved = swarm._next_batch(state.swarm._replace(motion=motion), particles, key, context)
    return _packed(swarm, points, active), ScheduledState(moved, active)


def _rearranged(particles: Particles, source: jax.Array, active: jax.Array) -> Particles:
    current, personal_best = take((particles.current, particles.personal_best), source)
    return particles._replace(current=current, personal_best=personal_best, active=active)


def _survivors(bests: Scored, before: jax.Array, after: jax.Array, order: Order) -> jax.Array:
    """Return the indices of the best `after` of the first `before` particles, in their order, and then any."""
    index = jnp.arange(len(bests.x), dtype=jnp.int32)
    kept = order.rank(select(index < before, bests.fitness, bests.fitness.worst_like())) < jnp.minimum(before, after)
    return index.at[jnp.where(kept, jnp.cumsum(kept) - 1, len(index))].set(index, mode="drop")


def _packed(swarm: "Swarm", points: jax.Array, active: jax.Array) -> jax.Array:
    """Close the gaps that inactive rows leave between the particles and each operator's candidates."""
    rows = source = jnp.arange(len(points))
    for start, packed_start in zip(swarm._row_ends(), itertools.accumulate(counts(swarm, active)), strict=True):
        source = jnp.where(rows >= packed_start, rows - packed_start + start, source)
    return take(points, source)


def _unpacked(swarm: "Swarm", batch: Scored, active: jax.Array) -> Scored:
    """Undo `_packed`. Inactive rows get the worst fitness."""
    parts, start = [], 0
    for ends, count in zip(itertools.pairwise([0, *swarm._row_ends()]), counts(swarm, active), strict=True):
        rows = jnp.arange(ends[1] - ends[0])
        x, fitness = take(batch, start + rows)
        parts.append(Scored(x, select(rows < count, fitness, fitness.worst_like())))
        start += count
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
