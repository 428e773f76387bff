"""The compiled loop over generations, for a batch of runs. Under a transformation it is the whole run."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxswarm.backend import layout
from jaxswarm.backend.packing import Packed, pack, unpack
from jaxswarm.backend.platform import LIGHT_WORK, quick_jit, tuned_platform, tuning
from jaxswarm.backend.tiles import for_each_run
from jaxswarm.core.box import Box
from jaxswarm.core.method import Method
from jaxswarm.core.pytree import select
from jaxswarm.engine import generation
from jaxswarm.engine.generation import State
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Status
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.objective.linked import LinkedEvaluator
from jaxswarm.space.coordinates import Coordinates
from jaxswarm.space.space import Space
from jaxswarm.types import Array, Tree

_METHOD_WORK = 30  # for each coordinate
_BLOCK_WORK = 10**9  # under a millisecond on a GPU, and so the most that a block can waste

Looped: TypeAlias = CompiledEvaluator | LinkedEvaluator


class _Held(NamedTuple):
    """What the loop carries from step to step."""

    states: State
    keys: jax.Array  # each method's next, derived a step ahead so that no kernel waits for it


class Own(NamedTuple):
    """What differs among the runs of a batch, with an axis of runs on every leaf. None is shared."""

    method: Method | None = None
    problem: tuple[Space, Box, Array, Any] | None = None  # with its start, its target and its evaluator

    def setup(self, shared: Setup) -> Setup:
        """Return one run's setup."""
        setup = shared if self.method is None else shared.replace(method=self.method)
        if self.problem is None:
            return setup
        space, start, target, _ = self.problem
        return setup.replace(space=space, start=start, limits=setup.limits._replace(target=target))

    def evaluator(self, shared: Looped) -> Looped:
        return shared if self.problem is None else self.problem[-1] or shared

    def without_objectives(self) -> "Own":
        """Return what a program needs that neither decodes points nor evaluates them."""
        if self.problem is None:
            return self
        space, start, target, _ = self.problem
        return Own(self.method, (Coordinates(space), start, target, None))


SHARED = Own()

Step: TypeAlias = Callable[[_Held], tuple[_Held, Rows]]  # of every run, with its row of the log
Carry: TypeAlias = tuple[jax.Array, Tree, Rows]  # the steps taken, what is held, and the log


@partial(jax.jit, static_argnames="constrained")
def start(setup: Setup, seed: Array, runs: Array, constrained: bool, own: Own = SHARED) -> State:
    """Return the first states of the runs with these indices."""

    def first(run: Array, own: Own) -> State:
        return generation.first_state(own.setup(setup), seed, run, constrained)

    return for_each_run(first, setup.method._bulky)(runs, own)


quick_start = quick_jit(start, static_argnames="constrained")


def work(setup: Setup, evaluator: Looped, runs: int) -> float:
    """Estimate how many numbers a generation reads and writes."""
    return runs * setup.batch_size * (evaluator.work + _METHOD_WORK * setup.space.box.dim)


def is_light(setup: Setup, evaluator: CompiledEvaluator, runs: int) -> bool:
    """Tell whether a generation is so little work that a quick compile matters more than fast kernels."""
    return work(setup, evaluator, runs) <= LIGHT_WORK


def suits_wide_batch(evaluator: CompiledEvaluator) -> bool:
    """Tell whether the device has width to spare for this objective: a thousand rows then cost about as much as ten."""
    return tuned_platform() != "cpu" and not evaluator.has_effects and evaluator.work <= _BLOCK_WORK / 1000


def block_length(setup: Setup, evaluator: Looped, runs: int) -> int:
    """Return how many steps the loop takes between two tests for stopping."""
    # An objective with side effects would show the evaluations that a block spends after the last run has stopped.
    if evaluator.has_effects or setup.method._bulky:
        return 1
    return max(1, int(min(_BLOCK_WORK / work(setup, evaluator, runs), tuning().block)))


def unless_stopped(before: State, after: State) -> State:
    """Keep the tally of a run that has stopped. Its swarm moves on unseen, which is cheaper than holding it."""
    return after._replace(tally=select(before.tally.status == Status.RUNNING, after.tally, before.tally))


def advance(
    setup: Setup,
    evaluator: Looped,
    states: State,
    steps: Array | None,
    recording: Recording,
    own: Own = SHARED,
) -> tuple[State, Rows]:
    """Take up to `steps` steps, or with None as many as it takes, until every run has stopped.

    Returns the states and a log with `(runs, recording.rows, ...)` leaves. The loop is outside the `vmap`.
    """

    def step_one(held: _Held, own: Own) -> tuple[_Held, Rows]:
        state, key = held
        stepped, info = generation.step(own.setup(setup), state, own.evaluator(evaluator), key)
        return _Held(unless_stopped(state, stepped), generation.next_key(stepped)), recording.row(
            setup, state, stepped, info
        )

    def step(held: _Held) -> tuple[_Held, Rows]:
        return for_each_run(step_one, setup.method._bulky)(held, own)

    runs = len(states.key)
    shapes = recording.shapes(setup, runs, recording.rows)
    log = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    held = _Held(states, jax.vmap(generation.next_key)(states))
    if (length := block_length(setup, evaluator, runs)) > 1:
        return _in_blocks(step, length, held, steps, log)
    return _one_by_one(step, setup, held, steps, log)


def _one_by_one(step: Step, setup: Setup, held: _Held, steps: Array | None, log: Rows) -> tuple[State, Rows]:
    def unfinished(carry: Carry) -> jax.Array:
        taken, held, _ = carry
        return _goes_on(held, taken, steps)

    def body(carry: Carry) -> Carry:
        taken, held, log = carry
        held, row = layout.step_in_memory_order(step, held)
        write = partial(jax.lax.dynamic_update_index_in_dim, index=taken, axis=1, allow_negative_indices=False)
        return taken + 1, held, jax.tree.map(write, log, row)

    # Only in the usual order is a row one stretch of memory.
    if not (setup.sizes.vary or setup.method._bulky or setup.front_shape):
        held = layout.to_memory_order(held, setup.batch_size, setup.space.box.dim)
    _, held, log = jax.lax.while_loop(unfinished, body, (jnp.int32(0), held, log))
    return layout.from_memory_order(held).states, log


def _in_blocks(step: Step, length: int, held: _Held, steps: Array | None, log: Rows) -> tuple[State, Rows]:
    """Test for stopping once in `length` steps, since the host must wait for each test.

    A block can pass a budget or a target, which changes no result, as tallies freeze. Past `steps` it changes nothing.
    Its steps are a loop too: unrolled, they would each be compiled.
    """

    def unfinished(carry: Carry) -> jax.Array:
        taken, packed, _ = carry
        return _goes_on(unpack(packed), taken, steps)

    def block(carry: Carry) -> Carry:
        taken, packed, log = carry

        def packed_step(before: Packed, index: jax.Array) -> tuple[Packed, Rows]:
            held, row = step(unpack(before))
            return pack(held) if steps is None else select(taken + index < steps, pack(held), before), row

        packed, rows = jax.lax.scan(packed_step, packed, jnp.arange(length, dtype=jnp.int32))
        places = taken + jnp.arange(length, dtype=jnp.int32)
        log = jax.tree.map(lambda old, new: old.at[:, places].set(new.swapaxes(0, 1), mode="drop"), log, rows)
        return taken + length, packed, log

    _, packed, log = jax.lax.while_loop(unfinished, block, (jnp.int32(0), pack(held), log))
    return unpack(packed).states, log


def _goes_on(held: _Held, taken: jax.Array, steps: Array | None) -> jax.Array:
    running = jnp.any(held.states.tally.status == Status.RUNNING)
    return running if steps is None else running & (taken < steps)
