"""Quantum-behaved particle swarms. Every recipe also takes `Swarm`'s options."""

from typing import Any

from jaxswarm.components.schedules import Coefficient, linear
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import QuantumWell, Swarm

_FALLING_BETA = linear(1.0, 0.5)


@recipe(revision=1)
def qpso(
    population: int = 40,
    *,
    beta: Coefficient = _FALLING_BETA,
    width: str = "mean_best",
    c1: float | None = None,
    c2: float | None = None,
    noise: Coefficient | None = None,
    **options: Any,
) -> Swarm:
    """Quantum-behaved swarm about the mean best, with beta from 1 to 0.5.

        x <- p +- beta |mean_best - x| ln(1/u),    p = phi personal_best + (1 - phi) global_best

    Sun, Xu and Feng, "A Global Search Strategy of Quantum-Behaved Particle Swarm Optimization". See
    `parts.QuantumWell` for `width`, `c1`, `c2` and `noise`. `options` are `operators`, `boundary`, `topology`,
    `initializer` and `updating`, as for `parts.Swarm`.

    >>> import jaxswarm as js
    >>> sphere = js.problem("sphere", dim=3)
    >>> bool(js.minimize(sphere, sphere.bounds, method=js.qpso(20), max_generations=200).fun < 1e-6)
    True
    """
    return Swarm(QuantumWell(beta, width, c1, c2, noise), population=population, **options)


@recipe(revision=1)
def qdpso(population: int = 40, *, beta: Coefficient = 0.75, width: str = "attractor", **qpso_settings: Any) -> Swarm:
    """Delta-well swarm with no mean best: the well is as wide as the distance to the attractor.

        x <- p +- beta |x - p| ln(1/u),    or with width="global_best",    p +- beta |x - global_best| ln(1/u)

    Sun, Feng and Xu, "Particle Swarm Optimization with Particles Having Quantum Behavior". These are equations 3
    and 4 of Singh and Singh, "Effect of Inertia and Constriction Factors on PSO and Quantum Behaved PSO". Their
    figure for Sphere needs `updating="immediate"`.
    """
    return qpso(population, beta=beta, width=width, **qpso_settings)


@recipe(revision=1)
def qpso_in(population: int = 40, **qpso_settings: Any) -> Swarm:
    """QPSO-In, read as mean-best QPSO with a falling beta: the same as `qpso`.

        x <- p +- beta |mean_best - x| ln(1/u),    beta from 1 to 0.5

    Singh and Singh, "Effect of Inertia and Constriction Factors on PSO and Quantum Behaved PSO", name it but
    do not define it. This reading fits their table, though their text gives 0.75.
    """
    return qpso(population, **qpso_settings)


@recipe(revision=1)
def qpso_co(population: int = 40, *, beta: Coefficient = 0.75, **qpso_settings: Any) -> Swarm:
    """QPSO-Co, read as mean-best QPSO with a fixed beta.

        x <- p +- 0.75 |mean_best - x| ln(1/u)

    Singh and Singh, "Effect of Inertia and Constriction Factors on PSO and Quantum Behaved PSO", name it but
    do not define it. This reading fits their table.
    """
    return qpso(population, beta=beta, **qpso_settings)
