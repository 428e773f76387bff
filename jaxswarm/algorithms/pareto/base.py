"""The base of methods for several objectives."""

import dataclasses
from typing import ClassVar

import jax

from jaxswarm.algorithms.population import Population
from jaxswarm.components.polynomial import polynomial_mutation
from jaxswarm.core.checks import Scalar, real_number, whole_number
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import take


class ParetoMethod(Population):
    """A method whose batches have a row of values for each point, and whose `context.best` is the run's archive.

    The number of objectives may be unknown until the first batch is told. The values in the first state then have no
    columns, and the engine widens them with NaN.

    Args:
        mutation_eta: the index of its polynomial mutation. A larger one takes shorter steps.
        mutation_rate: the probability that a gene mutates. None is one over the number of variables, and at most half.
    """

    _several_objectives: ClassVar[bool] = True

    mutation_eta: Scalar = dataclasses.field(default=20.0, kw_only=True)
    mutation_rate: Scalar | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("population", self.population, 2)
        self._set(mutation_eta=real_number("mutation_eta", self.mutation_eta, 0))
        if self.mutation_rate is not None:
            self._set(mutation_rate=real_number("mutation_rate", self.mutation_rate, 0, 1))

    def default_generations(self, dim: int, compiled: bool) -> int:
        return 500 if compiled else 100

    def _mutated(self, x: jax.Array, key: jax.Array, context: Context) -> jax.Array:
        rate = min(0.5, 1 / x.shape[1]) if self.mutation_rate is None else self.mutation_rate
        return polynomial_mutation(x, key, self.mutation_eta, rate, context.box)


def unevaluated(points: jax.Array, context: Context) -> Scored:
    """Return points with the worst fitness, which any evaluated point beats."""
    return Scored(points, take(context.best.fitness, 0).worst_like(len(points)))
