"""Immediate, or asynchronous, updating: a swarm's particles move in turn, each by the bests that the last one left.

A batch is one point. A *round* of batches holds the rows of one deferred generation: the particles, and then each
operator's candidates. The swarm's parts see each round as one generation, so any of them works unchanged.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.swarm.deferred_updating import (
    SwarmParts,
    SwarmState,
    absorb_candidates,
    move_particles,
    particle_axes,
    propose_candidates,
    update_bests,
)
from jaxswarm.components.particles import Particles
from jaxswarm.core import draws
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Array, Tree


@stored_as("swarm", "rows", "start", "motion", "key", "stall")
class RoundState(NamedTuple):
    """The state of a swarm with immediate updating: the round that is under way, and how it began."""

    swarm: SwarmState  # its bests are up to date; its motion and topology are as the round found them
    rows: Scored  # (round size, dim), each as it was last evaluated, or a candidate that has yet to be
    start: Scored  # (population, dim), the particles as the round found them
    motion: Tree  # the motion's state, with the moves that this round has made
    key: Array  # (2,) uint32, for the whole round
    stall: jax.Array  # whole rounds without a gain


def init(state: SwarmState, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, RoundState]:
    """Return the first batch and the state, from a deferred swarm's. The first round evaluates `points`."""
    rows = Scored(points, context.best.fitness.worst_like(len(points)))
    return points[:1], RoundState(state, rows, state.personal_best, state.motion, draws.seed_words(key), context.stall)


def update(
    swarm: SwarmParts, state: RoundState, point: Scored, key: jax.Array, context: Context
) -> tuple[jax.Array, RoundState]:
    """Learn from a batch of one point. Return the next one and the new state."""
    round_size = len(state.rows.x)
    rounds, row = jnp.divmod(context.generation, round_size)
    state = _record(swarm, state, point, row, context)
    at_round_end = _round_context(context, round_size, rounds, context.stall // round_size, state.rows)
    state = select(row == round_size - 1, _next_round(swarm, state, key, at_round_end), state)

    # The first round evaluates the initial points as they are.
    rounds, row = jnp.divmod(context.generation + 1, round_size)
    context = _round_context(context, round_size, jnp.maximum(rounds - 1, 0), state.stall, state.start)
    state = select((rounds > 0) & (row < swarm.population), _move_one(swarm, state, row, context), state)
    state = select((rounds > 0) & (row == swarm.population), _queue_candidates(swarm, state, context), state)
    return take(state.rows.x, row)[None], state


def _record(swarm: SwarmParts, state: RoundState, point: Scored, row: jax.Array, context: Context) -> RoundState:
    """Put an evaluated point in its row. If it is a particle, update the bests."""
    rows = select(jnp.arange(len(state.rows.x)) == row, point, state.rows)
    unevaluated = state.start._replace(fitness=context.best.fitness.worst_like(swarm.population))
    current = select(jnp.arange(swarm.population) == row, point, unevaluated)
    particles = update_bests(state.swarm, current, context.order)
    return state._replace(swarm=_with_bests(state.swarm, particles), rows=rows)


def _next_round(swarm: SwarmParts, state: RoundState, key: jax.Array, context: Context) -> RoundState:
    """Absorb a finished round's candidates, and begin the next round."""
    particles = absorb_candidates(swarm, _particles(swarm, state), state.rows, key, context)
    swarm_state = _with_bests(state.swarm, particles)._replace(motion=state.motion)
    return RoundState(swarm_state, state.rows, particles.current, state.motion, draws.seed_words(key), context.stall)


def _move_one(swarm: SwarmParts, state: RoundState, row: jax.Array, context: Context) -> RoundState:
    """Move the particle of one row by the newest bests.

    A motion moves all particles at once. So this repeats the round's move, with its key, and keeps one row.
    """
    particles = _particles(swarm, state)._replace(current=state.start)
    positions, motion, topology = move_particles(swarm, state.swarm, particles, draws.as_key(state.key), context)
    x = select(jnp.arange(len(state.rows.x)) == row, take(positions, row)[None], state.rows.x)
    return state._replace(
        swarm=state.swarm._replace(topology=select(row == swarm.population - 1, topology, state.swarm.topology)),
        rows=state.rows._replace(x=x.astype(state.rows.x.dtype)),
        motion=_with_one_move(swarm, state.motion, motion, row, context),
    )


def _with_one_move(swarm: SwarmParts, before: Tree, moved: Tree, row: jax.Array, context: Context) -> Tree:
    """Return a motion's state with one particle's entries, and all that the particles share, taken from `moved`."""

    def merge(old: jax.Array, new: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return new
        return jnp.where(jax.lax.broadcasted_iota(row.dtype, jnp.shape(old), axis) == row, new, old)

    return jax.tree.map(merge, before, moved, particle_axes(swarm, before, context))


def _queue_candidates(swarm: SwarmParts, state: RoundState, context: Context) -> RoundState:
    """Put the operators' candidates in their rows, once every particle has moved."""
    particles = _particles(swarm, state)
    context = context._replace(fitness=particles.current.fitness)
    candidates, operators = propose_candidates(swarm, state.swarm, particles, draws.as_key(state.key), context)
    x = jnp.concatenate([particles.current.x, *candidates]).astype(state.rows.x.dtype)
    return state._replace(swarm=state.swarm._replace(operators=operators), rows=state.rows._replace(x=x))


def _particles(swarm: SwarmParts, state: RoundState) -> Particles:
    return Particles(take(state.rows, slice(swarm.population)), state.swarm.personal_best, state.swarm.global_best)


def _with_bests(state: SwarmState, particles: Particles) -> SwarmState:
    return state._replace(personal_best=particles.personal_best, global_best=particles.global_best)


def _round_context(context: Context, round_size: int, rounds: jax.Array, stall: jax.Array, batch: Scored) -> Context:
    """Return the context that a part would see if each round were one batch."""
    remaining = None if context.remaining is None else context.remaining // round_size
    return context._replace(generation=rounds, stall=stall, fitness=batch.fitness, remaining=remaining)
