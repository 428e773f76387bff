"""The grey wolf and the whale optimisers, as baselines. Both favour the origin, as `js.audit` shows."""

from typing import Any

from jaxswarm.components.motions.encircling import FALLING_A
from jaxswarm.components.schedules import Coefficient
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import GreyWolves, Swarm, Whales

_CLIPPED: dict[str, Any] = {"boundary": "clip"}


@recipe(revision=1)
def gwo(population: int = 30, *, a: Coefficient = FALLING_A, **options: Any) -> Swarm:
    """Grey wolf optimiser: each particle moves to the mean of a step about each of the three best points.

        x <- mean(P - A |C P - x|),    A uniform within +-a,    C uniform from 0 to 2,    a from 2 to 0

    Mirjalili, Mirjalili and Lewis, "Grey Wolf Optimizer". It converges closely only on an optimum at the origin.
    `options` are as for `parts.Swarm`, but the boundary rule is "clip", and the topology must be global.
    """
    return Swarm(GreyWolves(a), population=population, **_CLIPPED | options)


@recipe(revision=1)
def woa(population: int = 30, *, a: Coefficient = FALLING_A, spiral: float = 1.0, **options: Any) -> Swarm:
    """Whale optimisation algorithm: each particle encircles the best point or another particle, or spirals.

        x <- P - A |C P - x|,    or    x <- best + |best - x| exp(b l) cos(2 pi l)

    Mirjalili and Lewis, "The Whale Optimization Algorithm". See `parts.Whales`. It converges closely only on an optimum
    at the origin. `options` are as for `parts.Swarm`, but the boundary rule is "clip".
    """
    return Swarm(Whales(a, spiral), population=population, **_CLIPPED | options)
