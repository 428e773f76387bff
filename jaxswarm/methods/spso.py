"""SPSO-2011, the standard particle swarm."""

from typing import Any

from jaxswarm.components.motions.hypersphere import ACCELERATION, INERTIA
from jaxswarm.components.schedules import Coefficient
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import Hypersphere, Swarm


@recipe(revision=1)
def spso_2011(
    population: int = 40, *, inertia: Coefficient = INERTIA, acceleration: Coefficient = ACCELERATION, **options: Any
) -> Swarm:
    """Standard PSO 2011: a swarm that does not depend on the axes, with three random informants for each particle.

        v <- w v + (a random point of the ball about G that reaches to x) - x,    w = 1 / (2 ln 2),    c = 1/2 + ln 2

    Clerc, "Standard Particle Swarm Optimisation". See `parts.Hypersphere`. `options` are as for `parts.Swarm`, but the
    topology is "random" and the boundary rule "clip". Clerc's code has `updating="immediate"`.
    """
    options = {"topology": "random", "boundary": "clip"} | options
    return Swarm(Hypersphere(inertia, acceleration), population=population, **options)
