"""The base of methods with a population, and its simplest case: random search."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

from jaxswarm.core.box import Box
from jaxswarm.core.checks import known_name, whole_number
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import static
from jaxswarm.parts.initializers import INITIALIZERS, initial_points

Part = TypeVar("Part", bound=Callable[..., jax.Array])


class Population(Method):
    """A method with a `population` that starts where its `initializer` says."""

    population: int = static(default=40, kw_only=True)
    initializer: Any = static(default="uniform", kw_only=True)  # given by name or not, it is held as an `Initializer`

    def __post_init__(self) -> None:
        self._set(
            population=whole_number("population", self.population, 1),
            initializer=named_part("initializer", self.initializer, INITIALIZERS),
        )

    def batch_size(self, dim: int) -> int:
        return self.population

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return initial_points(self.initializer, key, self.batch_size(box.dim), box)


class RandomSearch(Population):
    """Random search: every batch is drawn afresh by the initialiser."""

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, None]:
        return points, None

    def update(self, state: None, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, None]:
        return self.sample(key, context.box), None


def named_part(kind: str, part: str | Part, table: Mapping[str, Part]) -> Part:
    """Return a part that a user gave, as a function or by its name in `table`."""
    return part if callable(part) else table[known_name(kind, part, table)]
