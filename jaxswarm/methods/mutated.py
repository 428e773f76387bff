"""PSO and QPSO with mutation: SOM-QPSO, SM-PSO, and QPSO with Cauchy or annealed mutation.

Each recipe also takes the settings of the swarm beneath it.
"""

from typing import Any

from jaxswarm.components.schedules import Coefficient, geometric
from jaxswarm.methods.pso import pso_in
from jaxswarm.methods.qpso import qpso
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import Cauchy, Mutation, SobolPoint, SobolStep, Swarm

_EQUATION_6: dict[str, Any] = {"c1": 1.0, "c2": 1.0}  # the attractor as the Sobol-mutation paper prints it
_COOLING = geometric(0.1, 1e-5)


def _sobol(aim: str, invariant: bool) -> Mutation:
    """Build the Sobol mutation: the paper's, or with `invariant` the translation-invariant one."""
    if not isinstance(invariant, bool):
        raise TypeError(f"invariant must be True or False, not {invariant!r}")
    return Mutation(SobolStep() if invariant else SobolPoint(), aim)


@recipe(revision=1)
def som_qpso1(population: int = 40, *, invariant: bool = False, **qpso_settings: Any) -> Swarm:
    """QPSO with one Sobol mutant for each particle, which replaces the global best if better.

        mutant = R1 + R2 / ln R1,    attractor = (r1 personal_best + r2 global_best) / (r1 + r2)

    Pant, Thangaraj and Singh, "Sobol Mutated Quantum Particle Swarm Optimization". A generation costs twice
    the population. The mutants fall near the origin, and help only where the optimum lies there. With
    `invariant`, they are steps from the particle instead: see `parts.SobolStep`.
    """
    return qpso(population, **_EQUATION_6 | qpso_settings).with_operators(_sobol("best", invariant))


@recipe(revision=1)
def som_qpso2(population: int = 40, *, invariant: bool = False, **qpso_settings: Any) -> Swarm:
    """QPSO with one Sobol mutant for each particle, which replaces the worst particle if better.

        mutant = R1 + R2 / ln R1

    Pant, Thangaraj and Singh, "Sobol Mutated Quantum Particle Swarm Optimization". Otherwise as `som-qpso1`.
    """
    return qpso(population, **_EQUATION_6 | qpso_settings).with_operators(_sobol("worst", invariant))


@recipe(revision=1)
def sm_pso1(population: int = 40, *, invariant: bool = False, **pso_in_settings: Any) -> Swarm:
    """`pso-in` with one Sobol mutant for each particle, which replaces the global best if better.

        mutant = R1 + R2 / ln R1

    Pant, Thangaraj, Singh and Abraham, "Particle Swarm Optimization Using Sobol Mutation". The mutation, its
    cost and its bias are those of `som-qpso1`.
    """
    return pso_in(population, **pso_in_settings).with_operators(_sobol("best", invariant))


@recipe(revision=1)
def sm_pso2(population: int = 40, *, invariant: bool = False, **pso_in_settings: Any) -> Swarm:
    """`pso-in` with one Sobol mutant for each particle, which replaces the worst particle if better.

        mutant = R1 + R2 / ln R1

    Pant, Thangaraj, Singh and Abraham, "Particle Swarm Optimization Using Sobol Mutation". Otherwise as `sm-pso1`.
    """
    return pso_in(population, **pso_in_settings).with_operators(_sobol("worst", invariant))


@recipe(revision=1)
def qpso_cauchy(population: int = 40, *, scale: Coefficient = 0.01, aim: str = "best", **qpso_settings: Any) -> Swarm:
    """QPSO with one Cauchy mutant of the global best in each generation, or of the mean best by `aim`.

        mutant = global_best + scale x the box's width x Cauchy(0, 1)

    Our reconstruction of Liu, Xu and Sun, "Quantum-Behaved Particle Swarm Optimization with Mutation Operator".
    The scale and the number of mutants are our choice.
    """
    return qpso(population, **qpso_settings).with_operators(Mutation(Cauchy(scale), aim, count=1))


@recipe(revision=1)
def qpso_annealed(
    population: int = 40, *, scale: Coefficient = _COOLING, aim: str = "best", **qpso_settings: Any
) -> Swarm:
    """`qpso-cauchy` with a scale that cools as the run goes.

        scale = 0.1 x (1e-4)^progress

    Our reconstruction of Liu, Sun and Xu, "Quantum-Behaved Particle Swarm Optimization with Adaptive Mutation
    Operator". The cooling is our choice.
    """
    return qpso_cauchy(population, scale=scale, aim=aim, **qpso_settings)
