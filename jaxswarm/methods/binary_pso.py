"""Binary PSO, the particle swarm over bit strings."""

from typing import Any

from jaxswarm.components.schedules import Coefficient
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import Bitwise, Swarm


@recipe(revision=1)
def binary_pso(
    population: int = 40,
    *,
    inertia: Coefficient = 1.0,
    c1: Coefficient = 2.0,
    c2: Coefficient = 2.0,
    max_speed: Coefficient = 6.0,
    bits: int = 16,
    **options: Any,
) -> Swarm:
    """Binary swarm: a velocity is the log-odds that a bit is set.

        v <- inertia v + c1 r1 (personal_best - x) + c2 r2 (global_best - x),    x <- u < 1 / (1 + exp(-v))

    Kennedy and Eberhart, "A Discrete Binary Version of the Particle Swarm Algorithm". `max_speed` limits v itself.
    A `Binary` variable is one bit, another discrete one is as many as its values need, and a real is a fixed-point
    number of `bits` bits: see `parts.Bitwise`. `options` are as for `parts.Swarm`.

    >>> import jaxswarm as js
    >>> int(js.maximize(lambda x: x.sum(), js.Binary(30), method=js.binary_pso(20), max_generations=100).fun)
    30
    """
    return Swarm(Bitwise(inertia, c1, c2, max_speed, bits), population=population, **options)
