"""What a run keeps of the points that it has evaluated."""

import abc

import jax

from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.pytree import PyTree, select
from jaxswarm.types import Array, Tree


class Incumbent(PyTree, abc.ABC):
    """The part that chooses a run's answer. Stopping rules, the polish, the result and the method all see that."""

    def init(self, nothing: Scored) -> Tree:
        """Return the memory with which a run starts, given a point of the worst fitness. None is no memory."""
        return None

    @abc.abstractmethod
    def update(self, best: Scored, memory: Tree, batch: Scored, first: Array) -> tuple[Scored, Tree, jax.Array]:
        """Take in a batch. Return the answer so far, the memory, and whether the answer improved.

        With `first`, `best` has not been evaluated. Rows that were not evaluated have the worst fitness.
        """


class BestPoint(Incumbent):
    """Keeps the best point that has been evaluated, judged with no tolerance."""

    def update(self, best: Scored, memory: None, batch: Scored, first: Array) -> tuple[Scored, None, jax.Array]:
        challenger = Order().best(batch)
        improved = Order().better(challenger.fitness, best.fitness)
        return select(improved | first, challenger, best), None, improved
