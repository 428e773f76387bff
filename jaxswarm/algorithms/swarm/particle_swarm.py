"""A swarm: particles that remember their best points, a motion, and any number of operators."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxswarm.algorithms.population import Population, named_part
from jaxswarm.algorithms.swarm import immediate_updating, scheduled_population
from jaxswarm.components.boundaries import BOUNDARIES
from jaxswarm.components.initializers import initial_points
from jaxswarm.components.particles import Motion, Operator, Particles
from jaxswarm.components.population_sizes import PopulationSizes
from jaxswarm.components.schedules import Linear
from jaxswarm.components.topologies import Global, as_topology
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.checks import known_name
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import static, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Tree

_TOPOLOGY_KEY = 2**31 - 1  # operators take the keys from 0 up


@stored_as("personal_best", "global_best", "motion", "operators", "topology")
class SwarmState(NamedTuple):
    """What a `Swarm` keeps between generations. The last three are its parts' own states."""

    personal_best: Scored  # (population, dim)
    global_best: Scored  # (dim,)
    motion: Tree
    operators: tuple[Tree, ...]
    topology: Tree = None


class Swarm(Population):
    """A method made of parts. A batch holds the particles, and then each operator's candidates.

    Args:
        motion: how particles move.
        operators: what is tried besides.
        boundary: "halfway", "reflect", "clip", "wrap", or a function like them.
        topology: whose bests a particle sees: "global", "ring", "von-neumann", "random", or a `Topology`. Under
            a local one, a motion's global best is the best of each particle's neighbourhood.
        population: the number of particles, or a schedule of it such as `js.linear(100, 10)`. A swarm that shrinks
            loses its worst, and one that grows copies particles. Operators' candidates keep their proportion. Then
            `population` holds the largest size, and `sizes` the schedule.
        initializer: "uniform", "arcsine", "sobol", "halton", "faure", or a function like them.
        updating: "deferred" updates the bests once the whole swarm has moved, and "immediate" after each particle.
            Then a batch is one point, so `max_generations`, `patience` and `nit` count points.
    """

    motion: Motion
    operators: Sequence[Operator] = ()
    boundary: Any = static(default="halfway")  # given by name or not, it is held as a `Boundary`
    topology: Any = Global()  # and this as a `Topology`
    updating: str = static(default="deferred", kw_only=True)

    sizes: PopulationSizes | None = static(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.population, Linear):
            sizes = PopulationSizes.of(self.population)
            self._set(population=sizes.most, sizes=sizes if sizes.start != sizes.end else None)
        elif self.sizes and self.sizes.most != self.population:  # `replace` gave another population
            self._set(sizes=None)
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
            updating=known_name("updating", self.updating, ("deferred", "immediate")),
        )
        if self.sizes and self.updating == "immediate":
            raise ValueError('a population that follows a schedule cannot have updating="immediate"')

    def with_operators(self, *operators: Operator) -> "Swarm":
        """Return this swarm with more operators."""
        return self.replace(operators=(*self.operators, *operators))

    def batch_size(self, dim: int) -> int:
        return 1 if self.updating == "immediate" else self._row_ends()[-1]

    def active_rows(self, state: Tree) -> ArrayLike | None:
        return sum(scheduled_population.counts(self, state.active)) if self.sizes else None

    def min_batch_size(self, dim: int) -> int:
        if self.sizes:
            return sum(scheduled_population.counts(self, self.sizes.least))
        return self.batch_size(dim) if type(self).active_rows is Swarm.active_rows else 1

    def most_batches(self, dim: int, evaluations: int) -> int:
        if self.sizes:
            return self.sizes.most_batches(evaluations, self.batch_size(dim) / self.population)
        return super().most_batches(dim, evaluations)

    def default_generations(self, dim: int, compiled: bool) -> int:
        evaluations = (super().default_generations(dim, compiled) + 1) * self._row_ends()[-1]
        return evaluations // self.batch_size(dim) - 1

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return initial_points(self.initializer, key, self._row_ends()[-1], box)

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, Tree]:
        positions = points[: self.population]
        unknown = context.best.fitness.worst_like(self.population)
        personal_best = Scored(positions, unknown)
        operators = tuple(
            op.init(self.population, draws.fold_in(key, i), context) for i, op in enumerate(self.operators)
        )
        motion = self.motion.init(positions, context)
        links = self.topology.init(self.population, self._links_key(key), context)
        state = SwarmState(personal_best, take(personal_best, 0), motion, operators, links)
        if self.updating == "immediate":
            return immediate_updating.init(state, points, key, context)
        return scheduled_population.init(self, state, points, self.sizes.start) if self.sizes else (points, state)

    def update(self, state: Tree, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, Tree]:
        if self.updating == "immediate":
            return immediate_updating.update(self, state, batch, key, context)
        if self.sizes:
            return scheduled_population.update(self, state, batch, self.sizes.at(context.progress), key, context)
        particles = self._learn(state, take(batch, slice(self.population)), context.order)
        return self._next_batch(state, self._absorb(particles, batch, key, context), key, context)

    def _next_batch(
        self, state: SwarmState, particles: Particles, key: jax.Array, context: Context
    ) -> tuple[jax.Array, SwarmState]:
        """Move the particles and propose the operators' candidates. Return all of them, and the new state."""
        context = context._replace(fitness=particles.current.fitness)
        positions, motion, links = self._move(state, particles, key, context)
        candidates, operators = self._propose(state, particles, key, context)
        state = SwarmState(particles.personal_best, particles.global_best, motion, operators, links)
        return jnp.concatenate([positions, *candidates]), state

    def _learn(self, state: SwarmState, current: Scored, order: Order) -> Particles:
        """Update the bests from the particles' evaluated positions."""
        personal_best = order.keep_better(state.personal_best, current)
        # Under constraints the order changes as the tolerance tightens, so any personal best may now lead.
        # Otherwise only a new point can, and XLA shares that search with the engine's.
        contenders = current if current.fitness.violation is None else personal_best
        return Particles(current, personal_best, order.keep_better(state.global_best, order.best(contenders)))

    def _absorb(self, particles: Particles, rows: Scored, key: jax.Array, context: Context) -> Particles:
        """Hand each operator its evaluated candidates, which follow the particles in `rows`."""
        for i, ends in enumerate(itertools.pairwise(self._row_ends())):
            candidates = take(rows, slice(*ends))
            particles = self.operators[i].absorb(particles, candidates, draws.fold_in(key, 2 * i + 1), context)
        return particles

    def _move(
        self, state: SwarmState, particles: Particles, key: jax.Array, context: Context
    ) -> tuple[jax.Array, Tree, Tree]:
        """Return the particles' next positions, and the new states of the motion and the topology."""
        neighbours, links = self.topology.connect(state.topology, self.population, self._links_key(key), context)
        proposed, motion = self.motion.move(state.motion, particles._replace(neighbours=neighbours), key, context)
        return self.boundary(particles.current.x, proposed, context.box), motion, links

    def _propose(
        self, state: SwarmState, particles: Particles, key: jax.Array, context: Context
    ) -> tuple[list[jax.Array], tuple[Tree, ...]]:
        """Return each operator's candidates, and each one's new state."""
        proposals = [
            operator.propose(memory, particles, draws.fold_in(key, 2 * i), context)
            for i, (operator, memory) in enumerate(zip(self.operators, state.operators, strict=True))
        ]
        return [candidates for candidates, _ in proposals], tuple(memory for _, memory in proposals)

    def _links_key(self, key: jax.Array) -> jax.Array:
        """Return the topology's key. The global one draws nothing, so it adds nothing to the program."""
        return key if type(self.topology) is Global else draws.fold_in(key, _TOPOLOGY_KEY)

    def _row_ends(self) -> list[int]:
        """Return where the particles' rows end, and then each operator's."""
        sizes = (operator.size(self.population) for operator in self.operators)
        return list(itertools.accumulate(sizes, initial=self.population))
