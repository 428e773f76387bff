"""The compiled half of a generation whose objective runs outside JAX: a tell and the next ask, in one dispatch.

A dispatch costs more for each array than a small generation takes to compute. So the states stay packed on the
device, and what Python sends and reads back is packed too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.machine import usable_devices
from jaxswarm.backend.packing import Packed, host_unpacker, pack, unpack
from jaxswarm.backend.platform import LIGHT_WORK, brief_options
from jaxswarm.core import draws
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.pytree import select
from jaxswarm.engine import generation
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.generation import Spent, State
from jaxswarm.engine.incumbents import BestPoint
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Tally
from jaxswarm.types import Array

UNKNOWN = math.nan, math.inf
"""The value and the violation of a row that was not evaluated."""


class Asked(NamedTuple):
    """The next batch of each run, in NumPy with a leading axis of runs."""

    keys: np.ndarray  # (runs, batch_size, 2)
    x: np.ndarray  # (runs, batch_size, dim) coordinates
    rows: np.ndarray  # (runs,) how many are active
    tallies: Tally


class Held(NamedTuple):
    """The states of a batch of runs, and what they ask for."""

    packed: tuple[jax.Array, list[jax.Array | None]]
    asked: Asked


class HostProgram:
    """Advances the states of a batch of runs, given what Python has found out about their batches."""

    def __init__(self, setup: Setup, states: State) -> None:
        setup = setup if setup.sizes.vary else setup.replace(x0=None)  # so that any number of starts shares a program
        leaves, structure = jax.tree.flatten(setup.with_every_limit().in_coordinates())
        self._setup, self._dtype = jax.device_put(leaves), np.dtype(states.batch.dtype)
        likes = tuple((np.shape(leaf), leaf.dtype) for leaf in jax.tree.leaves(states))
        setup_likes = tuple((leaf.shape, leaf.dtype) for leaf in self._setup)
        self._compiled = _compiled(
            usable_devices()[0].platform, structure, setup_likes, jax.tree.structure(states), likes
        )

    def hold(self, states: State) -> Held:
        """Pack some states, and ask them for their batches."""
        return self._held(*self._compiled.open(self._setup, states))

    def states(self, held: Held) -> State:
        """Return the states in NumPy."""
        words, others = held.packed
        return self._compiled.read_states(np.asarray(words), others)

    def tell(self, held: Held, fitness: Any, x: np.ndarray, counts: Any) -> Held:
        """Have the methods learn from their batches, and ask them for the next.

        Args:
            fitness: `(runs, batch_size + 1, 2)`, the value that is minimised and the violation of each row. The last
                row is the best point that is known, which the method may not have seen. With several objectives,
                their values stand side by side before the violation.
            x: `(runs, batch_size + 1, dim)`, their coordinates.
            counts: for each run, its status, the rows that have a value, its evaluations so far, and a number that
                is 0 unless the method is to draw other random numbers than its usual ones.
        """
        with np.errstate(over="ignore"):
            table = np.concatenate([fitness, x], axis=2, dtype=self._dtype)
        counts = np.array(counts, held.asked.tallies.nfev.dtype)
        return self._held(*self._compiled.step(self._setup, held.packed, table, counts))

    def compile(self, held: Held) -> None:
        """Compile `tell`, so that no worker waits for that."""
        runs, rows, dim = held.asked.x.shape
        if count := math.prod(held.asked.tallies.best.fitness.value.shape[2:]):  # if the values' number is known
            fitness = np.zeros((runs, rows + 1, count + 1))
            self.tell(held, fitness, np.zeros((runs, rows + 1, dim)), np.zeros((runs, 4)))

    def _held(self, packed: Any, view: Any) -> Held:
        return Held(packed, self._compiled.read_asked(np.asarray(view[0]), view[1]))


class _Compiled(NamedTuple):
    open: Callable[..., Any]
    step: Callable[..., Any]
    read_states: Callable[..., State]
    read_asked: Callable[..., Asked]


@functools.lru_cache(maxsize=64)
def _compiled(
    platform: str, structure: Any, setup_likes: tuple[Any, ...], state_structure: Any, likes: tuple[Any, ...]
) -> _Compiled:
    """Return the programs for setups and states of one form. They take bare arrays, as flattening is slow."""
    layouts: list[Packed] = []
    is_light = platform == "cpu" and sum(math.prod(shape) for shape, _ in likes) <= LIGHT_WORK
    # On one core, but optimised however slight its work, since one program serves every objective.
    jit = functools.partial(jax.jit, compiler_options=brief_options(LIGHT_WORK) if is_light else {})

    def packed_with_batches(setup: Setup, states: State) -> Any:
        layouts[:] = pack(states), pack(jax.vmap(_ask, (None, 0))(setup, states))
        arrays = [(each.words, each.others) for each in layouts]
        layouts[:] = [Packed(None, [], each.likes, each.structure) for each in layouts]  # type: ignore[arg-type]
        return arrays

    @jit
    def open_(leaves: list[Array], states: State) -> Any:
        return packed_with_batches(structure.unflatten(leaves), states)

    @jit
    def step(leaves: list[Array], packed: Any, table: jax.Array, counts: jax.Array) -> Any:
        setup = structure.unflatten(leaves)
        states = unpack(dataclasses.replace(layouts[0], words=packed[0], others=packed[1]))
        return packed_with_batches(setup, jax.vmap(_tell, (None, 0, 0, 0))(setup, states, table, counts))

    shapes = [[jax.ShapeDtypeStruct(*like) for like in each] for each in (setup_likes, likes)]
    open_.eval_shape(shapes[0], state_structure.unflatten(shapes[1]))
    return _Compiled(open_, step, *map(host_unpacker, layouts))


def _ask(setup: Setup, state: State) -> Asked:
    rows = generation.active_rows(setup, state)
    keys, x = generation.ask(setup, state)
    rows = jnp.asarray(setup.batch_size if rows is None else rows)
    return Asked(keys, x, rows, state.tally)  # type: ignore[arg-type]


def _tell(setup: Setup, state: State, table: jax.Array, counts: jax.Array) -> State:
    (status, rows, nfev, salt), tally = counts, state.tally
    count = table.shape[1] - 1 - state.batch.shape[1]  # of values
    values, violations = table[:, :count] if setup.front_shape else table[:, 0], table[:, count]
    scored = Scored(
        table[:, count + 1 :], Fitness(values, None if tally.best.fitness.violation is None else violations)
    )
    told, known = (jax.tree.map(lambda leaf, at=at: leaf[at], scored) for at in (slice(-1), -1))
    before = state._replace(tally=tally._replace(status=status.astype(tally.status.dtype)))
    if setup.front_shape:
        before = before._replace(batch=told.x)
    elif isinstance(setup.incumbent, BestPoint):
        best = Order().keep_better(tally.best, known)
        stall = jnp.where(Order().better(known.fitness, tally.best.fitness), 0, tally.stall)
        before = before._replace(batch=told.x, tally=before.tally._replace(best=best, stall=stall))
    key = generation.next_key(state)
    key = select(salt == 0, key, jax.random.key_data(draws.fold_in(key, -salt)))
    signed = told.fitness._replace(value=setup.signed(told.fitness.value))
    return loop.unless_stopped(before, generation.tell(setup, before, signed, key, Spent(rows, nfev))[0])
