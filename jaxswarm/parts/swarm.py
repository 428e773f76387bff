"""A swarm: particles that remember their best points, a motion, and any number of operators."""

import abc
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.checks import known_name, whole_number
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.platform import total
from jaxswarm.core.pytree import PyTree, select, static, take
from jaxswarm.parts.boundaries import BOUNDARIES
from jaxswarm.parts.initializers import INITIALIZERS
from jaxswarm.parts.topologies import Global, as_topology

_TOPOLOGY_KEY = 2**31 - 1  # operators take the keys from 0 up


class Particles(NamedTuple):
    """What motions and operators see of a swarm."""

    current: Scored  # (population, dim)
    personal_best: Scored  # (population, dim)
    global_best: Scored  # (dim,)
    neighbours: jax.Array | None = None  # (population, count) indices, for a motion; None where all see all

    def shared_bests(self, order: Order) -> Scored:
        """What each particle shows to its neighbours: its personal best.

        An operator can find a global best that is no particle's own. The leading particle shows that instead, so
        that it spreads along the links as any other find does.
        """
        bests = self.personal_best
        found = jax.tree.map(lambda leaf: leaf[None], self.global_best)
        leads = jnp.arange(len(bests.x)) == order.argbest(bests.fitness)
        return select(leads & order.better(found.fitness, bests.fitness), found, bests)

    def neighbourhood_best(self, order: Order) -> jax.Array:
        """The best point of each particle and its neighbours, `(population, dim)`, or `(1, dim)` where all see all."""
        if self.neighbours is None:
            return self.global_best.x[None]
        shared = self.shared_bests(order)
        members = jnp.column_stack([jnp.arange(len(shared.x), dtype=jnp.int32), self.neighbours])
        return take(shared.x, jax.vmap(lambda row: take(row, order.argbest(take(shared.fitness, row))))(members))

    def mean_best(self, weights: jax.Array | None = None) -> jax.Array:
        """The mean of the personal bests, `(dim,)`. It is exact once they coincide."""
        offsets = self.personal_best.x - self.global_best.x[None]
        if weights is not None:
            offsets *= weights[:, None] / jnp.mean(weights)
        return self.global_best.x + total(offsets) / len(offsets)


class Motion(PyTree, abc.ABC):
    """How particles get from one generation to the next."""

    def init(self, positions: jax.Array, context: Context) -> Any:
        """Whatever the motion remembers between moves."""
        return None

    @abc.abstractmethod
    def move(self, state: Any, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        """The positions that the particles head for, before the boundary rule, and the new state."""


class Operator(PyTree, abc.ABC):
    """Extra candidates that are evaluated in the same batch as the particles, and what to do with them."""

    @property
    def label(self) -> str:
        """What an audit calls it."""
        return type(self).__name__

    @abc.abstractmethod
    def size(self, population: int) -> int:
        """The number of candidates in each generation."""

    def init(self, population: int, key: jax.Array, context: Context) -> Any:
        """Whatever the operator remembers between generations."""
        return None

    @abc.abstractmethod
    def propose(self, state: Any, particles: Particles, key: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        """`(size, dim)` candidates, which the engine clips to the box, and the new state."""

    @abc.abstractmethod
    def absorb(self, particles: Particles, candidates: Scored, key: jax.Array, context: Context) -> Particles:
        """Take evaluated candidates in. Those of the first batch come from the swarm's initialiser."""


class SwarmState(NamedTuple):
    personal_best: Scored
    global_best: Scored
    motion: Any
    operators: tuple[Any, ...]
    topology: Any = None


class Population(Method):
    """A method with a `population` that starts where its `initializer` says."""

    population: int = static(default=40, kw_only=True)
    initializer: Any = static(default="uniform", kw_only=True)

    def __post_init__(self) -> None:
        self._set(
            population=whole_number("population", self.population, 1),
            initializer=named_part("initializer", self.initializer, INITIALIZERS),
        )

    def batch_size(self, dim: int) -> int:
        return self.population

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return self.initializer(key, self.batch_size(box.dim), box)


class Swarm(Population):
    """A method made of parts. A batch holds the particles, and then each operator's candidates.

    Args:
        motion: how particles move.
        operators: what is tried besides.
        boundary: "halfway", "reflect", "clip", "wrap", or a function like them.
        topology: whose bests a particle sees: "global", "ring", "von-neumann", "random", or a `Topology`. Under
            a local one, a motion's global best is the best of each particle's neighbourhood.
        population: the number of particles.
        initializer: "uniform", "arcsine", "sobol", "halton", "faure", or a function like them.
    """

    motion: Motion
    operators: Sequence[Operator] = ()
    boundary: Any = static(default="halfway")
    topology: Any = Global()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.motion, Motion):
            raise TypeError(f"motion must be a Motion, such as parts.QuantumWell(), not {self.motion!r}")
        operators = self.operators if isinstance(self.operators, list | tuple) else [self.operators]
        if not all(isinstance(operator, Operator) for operator in operators):
            raise TypeError(f"operators must be Operators, such as parts.Mutation(...), not {operators!r}")
        self._set(
            operators=tuple(operators),
            boundary=named_part("boundary", self.boundary, BOUNDARIES),
            topology=as_topology(self.topology),
        )

    def with_operators(self, *operators: Operator) -> "Swarm":
        """This swarm with more operators."""
        return self.replace(operators=(*self.operators, *operators))

    def batch_size(self, dim: int) -> int:
        return self._row_ends()[-1]

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, SwarmState]:
        positions = points[: self.population]
        unknown = context.best.fitness.worst_like(self.population)
        personal_best = Scored(positions, unknown)
        operators = tuple(
            op.init(self.population, draws.fold_in(key, i), context) for i, op in enumerate(self.operators)
        )
        motion = self.motion.init(positions, context)
        links = self.topology.init(self.population, self._links_key(key), context)
        return points, SwarmState(personal_best, take(personal_best, 0), motion, operators, links)

    def update(
        self, state: SwarmState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, SwarmState]:
        particles = self._learn(state, batch, key, context)
        context = context._replace(fitness=particles.current.fitness)
        neighbours, links = self.topology.connect(state.topology, self.population, self._links_key(key), context)
        proposed, motion = self.motion.move(state.motion, particles._replace(neighbours=neighbours), key, context)
        rows, operators = [self.boundary(particles.current.x, proposed, context.box)], []
        for i, (operator, memory) in enumerate(zip(self.operators, state.operators, strict=True)):
            candidates, memory = operator.propose(memory, particles, draws.fold_in(key, 2 * i), context)
            rows.append(candidates)
            operators.append(memory)
        state = SwarmState(particles.personal_best, particles.global_best, motion, tuple(operators), links)
        return jnp.concatenate(rows), state

    def _learn(self, state: SwarmState, batch: Scored, key: jax.Array, context: Context) -> Particles:
        current = take(batch, slice(self.population))
        personal_best = context.order.keep_better(state.personal_best, current)
        # Under constraints the order changes as the tolerance tightens, so any personal best may now lead.
        # Otherwise only a new point can, and XLA shares that search with the engine's.
        contenders = current if current.fitness.violation is None else personal_best
        global_best = context.order.keep_better(state.global_best, context.order.best(contenders))
        particles = Particles(current, personal_best, global_best)
        for i, rows in enumerate(itertools.pairwise(self._row_ends())):
            candidates = take(batch, slice(*rows))
            particles = self.operators[i].absorb(particles, candidates, draws.fold_in(key, 2 * i + 1), context)
        return particles

    def _links_key(self, key: jax.Array) -> jax.Array:
        """The global topology draws nothing, so it adds nothing to the program."""
        return key if type(self.topology) is Global else draws.fold_in(key, _TOPOLOGY_KEY)

    def _row_ends(self) -> list[int]:
        sizes = (operator.size(self.population) for operator in self.operators)
        return list(itertools.accumulate(sizes, initial=self.population))


def named_part(kind: str, part: Any, table: Mapping[str, Any]) -> Any:
    """A part that is given either as a function or by its name in `table`."""
    return part if callable(part) else table[known_name(kind, part, table)]
