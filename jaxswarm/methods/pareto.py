"""The named methods for several objectives."""

from typing import Any

from jaxswarm.algorithms.pareto.decomposition import DecomposedBreeding, DecomposedSwarm
from jaxswarm.algorithms.pareto.nsga_ii import NondominatedSorting
from jaxswarm.algorithms.pareto.smpso import SpeedConstrained
from jaxswarm.components.initializers import Initializer
from jaxswarm.components.schedules import Coefficient, linear
from jaxswarm.methods.revisions import recipe

_FALLING = linear(1.0, 0.5)


@recipe(revision=1)
def nsga_ii(
    population: int = 100,
    *,
    crossover_rate: float = 0.9,
    crossover_eta: float = 15.0,
    mutation_eta: float = 20.0,
    mutation_rate: float | None = None,
    initializer: str | Initializer = "uniform",
) -> NondominatedSorting:
    """NSGA-II, for several objectives: a genetic algorithm that selects by front and then by crowding distance.

    Deb, Pratap, Agarwal and Meyarivan, "A Fast and Elitist Multiobjective Genetic Algorithm: NSGA-II". Each pair of
    parents has one child, and a point that repeats another's values ranks one front behind it.
    """
    return NondominatedSorting(
        crossover_rate, crossover_eta, **_shared(population, mutation_eta, mutation_rate, initializer)
    )


@recipe(revision=1)
def moead(
    population: int = 100,
    *,
    neighbours: int = 20,
    locality: float = 0.9,
    crossover_eta: float = 20.0,
    mutation_eta: float = 20.0,
    mutation_rate: float | None = None,
    initializer: str | Initializer = "uniform",
) -> DecomposedBreeding:
    """MOEA/D, for several objectives: a genetic algorithm in which each member solves a subproblem of one.

        member i minimises max_k (f_k - ideal_k) / (range_k w_ik),    for directions w that are spread evenly

    Zhang and Li, "MOEA/D: A Multiobjective Evolutionary Algorithm Based on Decomposition". Here a generation's children
    are all made before any replaces a neighbour, and the ranges are the population's.
    """
    return DecomposedBreeding(
        neighbours, locality, crossover_eta, **_shared(population, mutation_eta, mutation_rate, initializer)
    )


@recipe(revision=1)
def mo_qpso(
    population: int = 100,
    *,
    beta: Coefficient = _FALLING,
    neighbours: int = 20,
    locality: float = 0.9,
    mutation_eta: float = 20.0,
    mutation_rate: float | None = None,
    initializer: str | Initializer = "uniform",
) -> DecomposedSwarm:
    """Quantum-behaved swarm for several objectives, in which each particle solves a subproblem of `moead`.

        x <- p +- beta |mean_best - x| ln(1/u),    p = phi personal_best + (1 - phi) guide,    then polynomial mutation

    The guide is a neighbour's personal best, and the mean is over the neighbours. Joining QPSO to MOEA/D is from You,
    Sun, Pan, Palade and Ahmad, "DMO-QPSO: A Multi-Objective Quantum-Behaved Particle Swarm Optimization Algorithm Based
    on Decomposition with Diversity Control". This is not their algorithm: it has no diversity control, and its guides
    are its own.
    """
    return DecomposedSwarm(neighbours, locality, beta, **_shared(population, mutation_eta, mutation_rate, initializer))


@recipe(revision=1)
def smpso(
    population: int = 100,
    *,
    inertia: float = 0.1,
    mutation_eta: float = 20.0,
    mutation_rate: float | None = None,
    initializer: str | Initializer = "uniform",
) -> SpeedConstrained:
    """Speed-constrained particle swarm for several objectives, with polynomial mutation of every sixth particle.

        v <- chi (inertia v + c1 r1 (personal_best - x) + c2 r2 (leader - x)),    up to half the box's width
        chi = 2 / (2 - phi - sqrt(phi^2 - 4 phi)) where phi = c1 + c2 > 4, and otherwise 1

    Each particle draws r1 and r2 from 0 to 1, and c1 and c2 from 1.5 to 2.5. Nebro, Durillo, Garcia-Nieto, Coello
    Coello, Luna and Alba, "SMPSO: A New PSO-based Metaheuristic for Multi-objective Optimization". Here the leaders are
    thinned as the front is, and not by crowding distance.
    """
    return SpeedConstrained(inertia, **_shared(population, mutation_eta, mutation_rate, initializer))


def _shared(population: int, eta: float, rate: float | None, initializer: str | Initializer) -> dict[str, Any]:
    """Return the settings of `ParetoMethod` by name."""
    return {"population": population, "mutation_eta": eta, "mutation_rate": rate, "initializer": initializer}
