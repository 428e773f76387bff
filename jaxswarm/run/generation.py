"""One generation of one run: what the engine does around every method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.platform import total
from jaxswarm.core import draws
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Status, Tally
from jaxswarm.run.tolerance import tightened


class State(NamedTuple):
    """Everything that a run needs in order to go on: a pytree of arrays."""

    key: jax.Array  # (2,) uint32. It never changes: each generation's key is derived from it.
    batch: jax.Array  # (batch_size, dim) coordinates, waiting to be evaluated
    method: Any
    tally: Tally
    tolerance: jax.Array  # the violation that the method may overlook
    identity: jax.Array  # the setup's, so that a checkpoint knows its problem


class Info(NamedTuple):
    """Diagnostics of one generation."""

    fun: jax.Array  # the best value so far
    violation: jax.Array  # at the best point
    values: jax.Array  # (batch_size,)
    improved: jax.Array
    done: jax.Array  # a stopping rule holds


@functools.partial(jax.jit, static_argnames="constrained")
def first_state(setup: Setup, seed: jax.Array, run: jax.Array, constrained: bool) -> State:
    """Without `constrained`, the state has no room for violations and spends no time on them."""
    setup = jax.lax.stop_gradient(setup)
    key = draws.fold_in(seed, run)
    first = draws.fold_in(key, 0)
    points = _with_x0(setup, setup.method.sample(first, setup.start))
    zero, count = jnp.zeros((), points.dtype), jnp.zeros((), int)
    nothing = Scored(points[0], Fitness(zero, zero if constrained else None).worst_like())
    tally = Tally(nothing, count, count, count, jnp.int32(Status.RUNNING), jnp.bool(False))
    tolerance = zero + np.inf
    batch, memory = setup.method.init(points, draws.fold_in(first, 0), context_of(setup, tally, tolerance))
    batch = _with_x0(setup, setup.start.clip(_checked_batch(setup, batch)))
    tally = tally._replace(best=nothing._replace(x=batch[0]))
    return State(jax.random.key_data(key), batch, memory, tally, tolerance, setup.identity)


@jax.jit
def asked(setup: Setup, state: State) -> tuple[jax.Array, Any]:
    """The words of a key for each evaluation, and the batch in the user's terms."""
    noise = draws.fold_in(draws.fold_in(state.key, 0), state.tally.batches + 1)
    return draws.bits(noise, (setup.batch_size, 2)), jax.lax.stop_gradient(setup.space).decode(state.batch)


@jax.jit
def fitness_of(setup: Setup, objective: Callable[[jax.Array, Any], Fitness], point: jax.Array) -> Fitness:
    """The fitness that is minimised, at one point's coordinates, for an objective with no noise."""
    value, violation = objective(jnp.zeros(2, jnp.uint32), setup.space.decode(point))
    return Fitness(setup.signed(value), violation)


def step(
    setup: Setup, state: State, evaluate: Callable[[jax.Array, Any], Fitness], key: jax.Array | None = None
) -> tuple[State, Info]:
    """`evaluate` takes the keys and the points of a whole batch. `key` is as for `next_state`."""
    return next_state(setup, state, evaluate(*asked(setup, state)), key)


def next_key(state: State) -> jax.Array:
    """The words of the key with which the method will make its next move."""
    return jax.random.key_data(draws.fold_in(state.key, state.tally.batches + 1))


@jax.jit
def next_state(setup: Setup, state: State, told: Fitness, key: jax.Array | None = None) -> tuple[State, Info]:
    """Take in the batch's fitness, in the user's sign, and have the method propose the next batch.

    `key` is `next_key(state)`, for a caller that has it already.
    """
    setup, told = jax.lax.stop_gradient((setup, told))
    fitness = Fitness(setup.signed(told.value), told.violation)
    if fitness.violation is None and state.tally.best.fitness.violation is not None:
        fitness = fitness._replace(violation=jnp.zeros_like(fitness.value))
    scored = Scored(state.batch, fitness)
    tally, improved = _counted(setup, state.tally, scored)
    tolerance = jnp.zeros_like(state.tolerance)
    if told.violation is not None:
        progress = setup.limits.progress(state.tally), setup.limits.progress(tally)
        tolerance = tightened(state.tolerance, told.violation, *progress)
        # While the tolerance tightens, the swarm is not yet working on the points that count as gains.
        tally = tally._replace(stall=jnp.where(tolerance > 0, 0, tally.stall))
    tally = tally._replace(status=setup.limits.status(tally, setup.batch_size))
    context = context_of(setup, tally, tolerance, fitness)
    batch, memory = setup.method.update(
        state.method, scored, draws.as_key(next_key(state) if key is None else key), context
    )
    value, violation = tally.best.fitness
    violation = jnp.zeros_like(value) if violation is None else violation
    info = Info(setup.signed(value), violation, told.value, improved, tally.status != Status.RUNNING)
    return state._replace(batch=_checked_batch(setup, batch), method=memory, tally=tally, tolerance=tolerance), info


def context_of(setup: Setup, tally: Tally, tolerance: jax.Array, fitness: Fitness | None = None) -> Context:
    return Context(
        box=setup.space.box,
        order=Order(tolerance),
        best=tally.best,
        generation=tally.nit,
        progress=setup.limits.progress(tally),
        stall=tally.stall,
        fitness=fitness,
        discrete=jnp.asarray(setup.space.discrete),
        remaining=setup.limits.remaining(tally, setup.batch_size),
    )


def _counted(setup: Setup, before: Tally, scored: Scored) -> tuple[Tally, jax.Array]:
    challenger = Order().best(scored)
    improved = Order().better(challenger.fitness, before.best.fitness)
    best = select(improved | (before.batches == 0), challenger, before.best)
    tally = before._replace(
        best=best,
        nfev=before.nfev + setup.batch_size,
        batches=before.batches + 1,
        stall=jnp.where(improved | (before.batches == 0), 0, before.stall + 1),
        at_resolution=_at_resolution(before, scored.fitness.value, best.fitness.value, improved),
    )
    return tally, improved


def _with_x0(setup: Setup, points: jax.Array) -> jax.Array:
    return points if setup.x0 is None else points.at[: len(setup.x0)].set(setup.x0)


def _checked_batch(setup: Setup, batch: jax.Array) -> jax.Array:
    box, message = setup.space.box, f"{type(setup.method).__name__} must propose (batch_size, dim) points"
    chex.assert_shape(batch, (setup.batch_size, box.dim), custom_message=message)
    return box.clip(batch.astype(box.low.dtype))


def _at_resolution(before: Tally, values: jax.Array, best: jax.Array, improved: jax.Array) -> jax.Array:
    """Ties are counted with the earlier best, so that the count need not wait for the search for the new one."""
    if values.dtype != np.float32:
        return jnp.bool(False)
    earlier = before.best.fitness.value

    def ties(value: jax.Array) -> jax.Array:
        return jnp.abs(value - earlier) <= 4 * np.finfo(np.float32).eps * jnp.abs(earlier)

    crowded = total(ties(values).astype(jnp.int32)) > max(1, len(values) // 4)
    return (crowded & ties(best)) | (before.at_resolution & ~improved)
