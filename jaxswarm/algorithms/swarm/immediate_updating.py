"""Immediate, or asynchronous, updating: a swarm's particles move in turn, each by the bests that the last one left.

A batch is one point. A *round* of batches holds what one deferred generation would: the particles, and then each
operator's candidates. The swarm's parts see each round as one generation, so any of them works unchanged.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.components.particles import Particles
from jaxswarm.core import draws
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Array, Tree

if TYPE_CHECKING:
    from jaxswarm.algorithms.swarm.particle_swarm import Swarm, SwarmState


@stored_as("swarm", "rows", "start", "motion", "key", "stall")
class RoundState(NamedTuple):
    """A round that is under way, and how it began."""

    swarm: "SwarmState"  # its bests are up to date; its motion and topology are as the round found them
    rows: Scored  # (round size, dim), each as it was last evaluated, or a candidate that waits for its turn
    start: Scored  # (population, dim), the particles as the round found them
    motion: Tree  # the motion's state, with the moves that this round has made
    key: Array  # (2,) uint32, for the whole round
    stall: jax.Array  # whole rounds without a gain


def init(state: "SwarmState", points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, RoundState]:
    """Return the first batch and the state, from a deferred swarm's. The first round evaluates `points`."""
    rows = Scored(points, context.best.fitness.worst_like(len(points)))
    return points[:1], RoundState(state, rows, state.personal_best, state.motion, draws.seed_words(key), context.stall)


def update(
    swarm: "Swarm", state: RoundState, point: Scored, key: jax.Array, context: Context
) -> tuple[jax.Array, RoundState]:
    """Learn from a batch of one point. Return the next one and the new state."""
    size = len(state.rows.x)
    rounds, turn = jnp.divmod(context.generation, size)
    state = _learn(swarm, state, point, turn, context)
    ending = _in_rounds(context, size, rounds, context.stall // size, state.rows)
    state = select(turn == size - 1, _next_round(swarm, state, key, ending), state)

    rounds, turn = jnp.divmod(context.generation + 1, size)
    context = _in_rounds(context, size, jnp.maximum(rounds - 1, 0), state.stall, state.start)
    state = select((rounds > 0) & (turn < swarm.population), _move(swarm, state, turn, context), state)
    state = select((rounds > 0) & (turn == swarm.population), _propose(swarm, state, context), state)
    return take(state.rows.x, turn)[None], state


def _learn(swarm: "Swarm", state: RoundState, point: Scored, turn: jax.Array, context: Context) -> RoundState:
    """Put an evaluated point in its row. If it is a particle, update the bests."""
    rows = select(jnp.arange(len(state.rows.x)) == turn, point, state.rows)
    others = state.start._replace(fitness=context.best.fitness.worst_like(swarm.population))
    bests = swarm._learn(state.swarm, select(jnp.arange(swarm.population) == turn, point, others), context.order)
    return state._replace(swarm=_with_bests(state.swarm, bests), rows=rows)


def _next_round(swarm: "Swarm", state: RoundState, key: jax.Array, context: Context) -> RoundState:
    """Absorb a finished round's candidates, and begin the next round."""
    particles = swarm._absorb(_particles(swarm, state), state.rows, key, context)
    begun = _with_bests(state.swarm, particles)._replace(motion=state.motion)
    return RoundState(begun, state.rows, particles.current, state.motion, draws.seed_words(key), context.stall)


def _move(swarm: "Swarm", state: RoundState, turn: jax.Array, context: Context) -> RoundState:
    """Move one particle by the newest bests.

    A motion moves all particles at once. So each turn repeats the round's move, with its key, and keeps one row.
    """
    particles = _particles(swarm, state)._replace(current=state.start)
    positions, motion, links = swarm._move(state.swarm, particles, draws.as_key(state.key), context)
    x = select(jnp.arange(len(state.rows.x)) == turn, take(positions, turn)[None], state.rows.x)
    return state._replace(
        swarm=state.swarm._replace(topology=select(turn == swarm.population - 1, links, state.swarm.topology)),
        rows=state.rows._replace(x=x.astype(state.rows.x.dtype)),
        motion=_with_one_move(swarm, state.motion, motion, turn, context),
    )


def _with_one_move(swarm: "Swarm", before: Tree, moved: Tree, turn: jax.Array, context: Context) -> Tree:
    """Return a motion's state with one particle's entries, and all that the particles share, taken from `moved`."""

    def merge(old: jax.Array, new: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return new
        return jnp.where(jax.lax.broadcasted_iota(turn.dtype, jnp.shape(old), axis) == turn, new, old)

    return jax.tree.map(merge, before, moved, particle_axes(swarm, before, context))


def particle_axes(swarm: "Swarm", state: Tree, context: Context) -> Tree:
    """Return the axis of particles, or None, for each leaf of a motion's state.

    A state's layout is the motion's own, so that axis is found as the one that grows with the swarm.
    """
    one_more = jax.ShapeDtypeStruct((swarm.population + 1, context.box.dim), context.box.low.dtype)
    larger = jax.eval_shape(lambda positions: swarm.motion.init(positions, context), one_more)

    def axis_of(leaf: jax.Array, like: jax.ShapeDtypeStruct) -> int | None:
        sizes, growing = list(zip(jnp.shape(leaf), like.shape, strict=True)), (swarm.population, swarm.population + 1)
        return sizes.index(growing) if growing in sizes else None

    return jax.tree.map(axis_of, state, larger)


def _propose(swarm: "Swarm", state: RoundState, context: Context) -> RoundState:
    """Queue the operators' candidates, once every particle has moved."""
    particles = _particles(swarm, state)
    context = context._replace(fitness=particles.current.fitness)
    candidates, operators = swarm._propose(state.swarm, particles, draws.as_key(state.key), context)
    x = jnp.concatenate([particles.current.x, *candidates]).astype(state.rows.x.dtype)
    return state._replace(swarm=state.swarm._replace(operators=operators), rows=state.rows._replace(x=x))


def _particles(swarm: "Swarm", state: RoundState) -> Particles:
    return Particles(take(state.rows, slice(swarm.population)), state.swarm.personal_best, state.swarm.global_best)


def _with_bests(state: "SwarmState", particles: Particles) -> "SwarmState":
    return state._replace(personal_best=particles.personal_best, global_best=particles.global_best)


def _in_rounds(context: Context, size: int, rounds: jax.Array, stall: jax.Array, told: Scored) -> Context:
    """Return the context that a part would see if each round of `size` points were one batch."""
    remaining = None if context.remaining is None else context.remaining // size
    return context._replace(generation=rounds, stall=stall, fitness=told.fitness, remaining=remaining)
