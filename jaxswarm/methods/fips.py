"""FIPS, the fully informed particle swarm."""

from typing import Any

from jaxswarm.components.schedules import Coefficient
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import FullyInformed, Swarm, Topology


@recipe(revision=1)
def fips(
    population: int = 40,
    *,
    phi: Coefficient = 4.1,
    max_speed: Coefficient = 0.5,
    topology: str | Topology = "von-neumann",
    **options: Any,
) -> Swarm:
    """Fully informed swarm: a particle is drawn to the bests of all its neighbours, and not to its own.

        v <- K [v + phi mean_k r_k (personal_best_k - x)],    x <- x + v
        K = 2 / |2 - phi - sqrt(phi^2 - 4 phi)|

    Mendes, Kennedy and Neves, "The Fully Informed Particle Swarm: Simpler, Maybe Better". It needs few neighbours:
    under "global", the pulls average out and the swarm collapses on its centre. `options` are `operators`,
    `boundary`, `initializer` and `updating`, as for `parts.Swarm`.

    >>> import jaxswarm as js
    >>> sphere = js.problem("sphere", dim=3)
    >>> bool(js.minimize(sphere, sphere.bounds, method=js.fips(20), max_generations=200).fun < 1e-6)
    True
    """
    return Swarm(FullyInformed(phi, max_speed), topology=topology, population=population, **options)
