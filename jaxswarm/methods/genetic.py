"""Quantum-inspired genetic algorithms, and the plain one that they are measured against."""

import math

from jaxswarm.components.initializers import Initializer
from jaxswarm.components.schedules import Coefficient
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import Breeding, DoubleChain, GradientStep, MomentumStep


@recipe(revision=1)
def ga(
    population: int = 100,
    *,
    crossover_rate: Coefficient = 0.8,
    mutation_rate: Coefficient = 0.1,
    scale: Coefficient = 0.1,
    initializer: str | Initializer = "uniform",
) -> Breeding:
    """Real-coded genetic algorithm: binary tournaments, BLX-0.5 crossover, Gaussian mutation and one elite.

        child = a + (2 u - 1/2) (b - a),    then + scale x the box's width x N(0, 1) on each gene that mutates

    The crossover is from Eshelman and Schaffer, "Real-Coded Genetic Algorithms and Interval-Schemata".
    """
    return Breeding(crossover_rate, mutation_rate, scale, population=population, initializer=initializer)


@recipe(revision=2)
def dcqga(
    population: int = 100,
    *,
    step: float = 0.01 * math.pi,
    rotation_rate: Coefficient = 0.8,
    mutation_rate: Coefficient = 0.1,
    initializer: str | Initializer = "arcsine",
) -> DoubleChain:
    """Double-chain quantum genetic algorithm: each chromosome of angles t decodes to two points.

        x = (high (1 + c) + low (1 - c)) / 2        for c = cos t and c = sin t
        t <- t - sgn(sin(t - t_best)) step exp(-slope scaled to [0, 1]),    mutation: t <- pi/2 - t

    Li and Li, "Quantum-inspired evolutionary algorithm for continuous spaces optimization", as Liao, Wang and Qin
    use it. One chromosome mutates in each generation, each of its angles with the probability `mutation_rate`. A
    generation costs twice the population.
    """
    rule = GradientStep(step)
    return DoubleChain(rule, 2, rotation_rate, mutation_rate, population=population, initializer=initializer)


@recipe(revision=2)
def essqga(
    population: int = 100,
    *,
    step: float = 0.01 * math.pi,
    momentum: float = 0.9,
    eta: float = 0.1,
    increase: float = 1.25,
    decrease: float = 0.8,
    rotation_rate: Coefficient = 0.8,
    mutation_rate: Coefficient = 0.1,
    initializer: str | Initializer = "arcsine",
) -> DoubleChain:
    """Quantum genetic algorithm with an expanded solution space: four points for each chromosome.

        x = (high (1 + a) + low (1 - b)) / 2        for a and b each cos t or sin t
        size <- eta size + momentum (1 - eta) slope,    t <- t - sgn(sin(t - t_best)) size

    Liao, Wang and Qin, "A Novel Quantum-inspired Genetic Algorithm with Expanded Solution Space". See
    `parts.MomentumStep` for eta. One chromosome mutates in each generation, as in `dcqga`. A generation costs four
    times the population.

    >>> import jaxswarm as js
    >>> js.essqga(25).batch_size(dim=2)
    100
    """
    rule = MomentumStep(step, momentum, eta, increase, decrease)
    return DoubleChain(rule, 4, rotation_rate, mutation_rate, population=population, initializer=initializer)
