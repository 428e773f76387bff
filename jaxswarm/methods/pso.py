"""PSO with fixed inertia, falling inertia or a constriction factor. Every recipe also takes `Swarm`'s options."""

from typing import Any

from jaxswarm.components.schedules import Coefficient, linear
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import Constriction, Inertia, Swarm

_FALLING_INERTIA = linear(0.9, 0.4)


@recipe(revision=1)
def pso(
    population: int = 40,
    *,
    inertia: Coefficient = 0.7298,
    c1: Coefficient = 1.49618,
    c2: Coefficient = 1.49618,
    max_speed: Coefficient = 0.5,
    **options: Any,
) -> Swarm:
    """Particle swarm with the usual constriction values.

        v <- inertia v + c1 r1 (personal_best - x) + c2 r2 (global_best - x),    x <- x + v

    Kennedy and Eberhart, "Particle Swarm Optimization", whose own form is `inertia=1, c1=2, c2=2`.
    Speed is limited to `max_speed` times the box's width. `options` are `operators`, `boundary`, `topology`,
    `initializer` and `updating`, as for `parts.Swarm`.

    >>> import jaxswarm as js
    >>> sphere = js.problem("sphere", dim=3)
    >>> bool(js.minimize(sphere, sphere.bounds, method=js.pso(20), max_generations=200).fun < 1e-6)
    True
    """
    return Swarm(Inertia(inertia=inertia, c1=c1, c2=c2, max_speed=max_speed), population=population, **options)


@recipe(revision=1)
def pso_in(
    population: int = 40,
    *,
    inertia: Coefficient = _FALLING_INERTIA,
    c1: Coefficient = 2.0,
    c2: Coefficient = 2.0,
    max_speed: Coefficient = 0.5,
    **options: Any,
) -> Swarm:
    """Particle swarm whose inertia falls from 0.9 to 0.4; the papers' BPSO and PSO-In.

        v <- inertia v + c1 r1 (personal_best - x) + c2 r2 (global_best - x),    x <- x + v

    Shi and Eberhart, "A Modified Particle Swarm Optimizer".
    """
    return pso(population, inertia=inertia, c1=c1, c2=c2, max_speed=max_speed, **options)


@recipe(revision=1)
def pso_co(
    population: int = 40,
    *,
    c1: Coefficient = 2.05,
    c2: Coefficient = 2.05,
    max_speed: Coefficient = 0.5,
    **options: Any,
) -> Swarm:
    """Particle swarm with a constriction factor computed from c1 and c2.

        v <- K [v + c1 r1 (personal_best - x) + c2 r2 (global_best - x)]
        K = 2 / |2 - phi - sqrt(phi^2 - 4 phi)|,    phi = c1 + c2 > 4

    Clerc and Kennedy, "The Particle Swarm: Explosion, Stability, and Convergence in a Multidimensional
    Complex Space".
    """
    return Swarm(Constriction(c1=c1, c2=c2, max_speed=max_speed), population=population, **options)
