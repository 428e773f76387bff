"""A compiled program that advances a batch of runs by a chunk of steps, with one dispatch and one fetch."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.tree_util import PyTreeDef

from jaxswarm.backend.lapack import lower
from jaxswarm.backend.packing import host_unpacker, pack
from jaxswarm.backend.programs import ProgramCache
from jaxswarm.backend.threads import Threads
from jaxswarm.types import Array, Tree

CHUNK_SECONDS = 0.2
# A chunk begins by copying the states to new memory, so large ones need longer chunks for that to count little.
_BYTES_A_SECOND = 10**8
_LONGEST_SECONDS = 2.0
_MOST_STEPS = 2**24
_KEPT_BYTES = 2**22  # of the zeros with which a program starts


class ChunkedLoop(Protocol):
    """A loop over a batch of runs. It is hashable, and picks the program together with the shapes of its inputs."""

    def first(self, inputs: Tree) -> Tree:
        """Return the states with which it begins. Only their shapes are used."""

    def advance(self, inputs: Tree, states: Tree, steps: jax.Array) -> tuple[Tree, Tree, Tree]:
        """Take up to `steps` steps, from the beginning if the states are all zeros.

        Returns the states, a summary of small arrays for Python, and any large ones. All have an axis of runs.
        """


class Pace:
    """How long a step took in the last chunk, from which the next chunk gets its length."""

    def __init__(self, chunk_seconds: float) -> None:
        self._chunk_seconds = chunk_seconds
        self._step_seconds = np.inf

    def steps(self, seconds_left: float) -> int:
        """Return the length of the next chunk, which is 1 while nothing is known."""
        return int(min(max(min(self._chunk_seconds, seconds_left) / self._step_seconds, 1), _MOST_STEPS))

    def note(self, steps: int, seconds: float) -> None:
        """Take note of a chunk that has ended."""
        self._step_seconds = max(seconds, 1e-6) / max(steps, 1)


class ChunkProgram:
    """A loop, compiled for inputs of one form. It compiles on a thread of its own, so that others can do so beside it.

    Attributes:
        shapes: those of the states.
    """

    def __init__(
        self,
        structure: PyTreeDef,
        leaves: list[Array],
        loop: ChunkedLoop,
        options: tuple[tuple[str, Any], ...],
        sharding: NamedSharding | None,
        in_place: bool,
    ) -> None:
        def chunk(leaves: list[Array], states: Tree, steps: jax.Array) -> Tree:
            states, summary, large = loop.advance(structure.unflatten(leaves), states, steps)
            return states, pack(summary), large

        def placed(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding)

        self.shapes = jax.tree.map(
            placed, jax.eval_shape(lambda leaves: loop.first(structure.unflatten(leaves)), leaves)
        )
        self._bytes = sum(like.size * like.dtype.itemsize for like in jax.tree.leaves(self.shapes))
        self._zeros = _zeros_like(self.shapes, sharding, keeps=not in_place and self._bytes <= _KEPT_BYTES)
        self._paces: weakref.WeakKeyDictionary[object, Pace] = weakref.WeakKeyDictionary()
        self._unpack: Callable[..., Tree] | None = None
        placement: dict[str, Any] = {} if sharding is None else {"out_shardings": sharding}
        jitted = jax.jit(chunk, compiler_options=dict(options), donate_argnums=(1,) * in_place, **placement)
        lowered = lower(jitted, leaves, self.shapes, np.int32(0))  # only this thread sees the caller's JAX settings
        self._compiled = Threads().submit(lowered.compile)

    @property
    def is_compiled(self) -> bool:
        return self._compiled.done()

    def wait(self) -> None:
        """Return once it is compiled."""
        self._compiled.result()

    def pace(self, objective: object | None) -> Pace:
        """Return the pace at which it last ran with the program of this objective, or with None a new one."""
        pace = Pace(min(max(self._bytes / _BYTES_A_SECOND, CHUNK_SECONDS), _LONGEST_SECONDS))
        return pace if objective is None else self._paces.setdefault(objective, pace)

    def __call__(self, leaves: list[Array], states: Tree | None, steps: int) -> tuple[Tree, Tree, Tree]:
        """Advance some states, or with None begin. Return the new ones on the device, and the rest in NumPy."""
        states = self._zeros() if states is None else states
        states, *found = self._compiled.result()(leaves, states, np.int32(steps))
        packed, large = jax.device_get(found)
        self._unpack = self._unpack or host_unpacker(packed)
        return states, self._unpack(packed.words, packed.others), large


_PROGRAMS = ProgramCache(ChunkProgram, kept=32)


def chunk_program(
    loop: ChunkedLoop,
    structure: PyTreeDef,
    leaves: list[Array],
    options: Mapping[str, Any],
    sharding: NamedSharding | None = None,
    in_place: bool = False,
) -> ChunkProgram:
    """Return the program of a loop for a flattened pytree of inputs.

    Args:
        options: XLA's.
        sharding: that of the states.
        in_place: a chunk overwrites its states. That spares large ones a copy, but an error leaves none to save.
    """
    static = {"loop": loop, "options": tuple(options.items()), "sharding": sharding, "in_place": in_place}
    return _PROGRAMS.of(structure, leaves, **static)


def _zeros_like(shapes: Tree, sharding: NamedSharding | None, keeps: bool) -> Callable[[], Tree]:
    """Return a function that gives zeros on the device. With `keeps` they are always the same, and need no program."""

    def zeros(like: jax.ShapeDtypeStruct) -> Array:
        is_plain = keeps and sharding is None and isinstance(like.dtype, np.dtype)
        return (np if is_plain else jnp).zeros(like.shape, like.dtype)

    if keeps and sharding is None:
        return functools.cache(lambda: jax.device_put(jax.tree.map(zeros, shapes)))
    return jax.jit(lambda: jax.tree.map(zeros, shapes), out_shardings=sharding)
