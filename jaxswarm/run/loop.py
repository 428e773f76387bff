"""The compiled loop over generations, for a batch of runs. Both drivers stand on it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxswarm.core import layout
from jaxswarm.core.pytree import select
from jaxswarm.run import generation
from jaxswarm.run.generation import State
from jaxswarm.run.objective import Objective
from jaxswarm.run.recording import Recording
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Status


@functools.partial(jax.jit, static_argnames="constrained")
def start(setup: Setup, seed: jax.Array, runs: jax.Array, constrained: bool, methods: Any = None) -> State:
    """The first states of the runs with these indices. `methods` is as for `advance`."""

    def first(run: jax.Array, method: Any) -> State:
        return generation.first_state(_with_method(setup, method), seed, run, constrained)

    return jax.vmap(first)(runs, methods)


def _with_method(setup: Setup, method: Any) -> Setup:
    return setup if method is None else setup.replace(method=method)


def unless_stopped(before: State, after: State) -> State:
    """Only the tally of a stopped run is frozen. Its swarm moves on unseen, which is cheaper than holding it."""
    return after._replace(tally=select(before.tally.status == Status.RUNNING, after.tally, before.tally))


def advance(
    setup: Setup, objective: Objective, states: State, steps: Any, recording: Recording, methods: Any = None
) -> tuple[State, Any]:
    """Take up to `steps` steps, or with None as many as it takes, until every run has stopped.

    Returns the states and a log with `(runs, recording.rows, ...)` leaves. The loop is outside the `vmap`.
    `methods` gives each run its own settings: it is the setup's method, with an axis of runs on every leaf.
    """

    def step(state: State, method: Any) -> tuple[State, Any]:
        stepped, info = generation.step(_with_method(setup, method), state, objective.on_batch)
        return unless_stopped(state, stepped), recording.row(state, info)

    def unfinished(carry: tuple[jax.Array, State, Any]) -> jax.Array:
        taken, states, _ = carry
        running = jnp.any(states.tally.status == Status.RUNNING)
        return running if steps is None else running & (taken < steps)

    def body(carry: tuple[jax.Array, State, Any]) -> tuple[jax.Array, State, Any]:
        taken, states, log = carry
        states, row = layout.step_in_memory_order(lambda states: jax.vmap(step)(states, methods), states)
        log = jax.tree.map(lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, taken, 1), log, row)
        return taken + 1, states, log

    shapes = recording.shapes(setup, runs=len(states.key), rows=recording.rows)
    log = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    states = layout.to_memory_order(states, setup.batch_size, setup.space.box.dim)
    _, states, log = jax.lax.while_loop(unfinished, body, (jnp.int32(0), states, log))
    return layout.from_memory_order(states), log
