"""A swarm: particles that remember their best points, a motion, and any number of operators."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.population import Population, named_part
from jaxswarm.core import draws
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import static, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.parts.boundaries import BOUNDARIES
from jaxswarm.parts.particles import Motion, Operator, Particles
from jaxswarm.parts.topologies import Global, as_topology

_TOPOLOGY_KEY = 2**31 - 1  # operators take the keys from 0 up


@stored_as("personal_best", "global_best", "motion", "operators", "topology")
class SwarmState(NamedTuple):
    personal_best: Scored
    global_best: Scored
    motion: Any
    operators: tuple[Any, ...]
    topology: Any = None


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
