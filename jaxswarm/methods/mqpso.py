"""MQPSO, the beta-damping quantum-behaved swarm."""

from typing import Any

from jaxswarm.components.schedules import Coefficient
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import Damped, EvaluatedMeanBest, QuadraticInterpolation, QuantumWell, StallBoost, Swarm


@recipe(revision=1)
def mqpso(
    population: int = 40,
    *,
    wavelength: float = 20.0,
    stall: int = 50,
    cutoff: float = 1e-10,
    optimum: float | None = None,
    c1: float = 1.7,
    c2: float = 1.8,
    noise: Coefficient | None = 0.001,
    width: str = "mean_best",
    **options: Any,
) -> Swarm:
    """QPSO with a damped beta, a boost after a stall, an evaluated mean best and quadratic interpolation.

        beta = (n + wavelength / 2)^(-1/4) (cos(n / (wavelength pi)) + 1) + 1/3     in generation n
        beta = log10(error / cutoff)                after every `stall` generations without a gain
        x <- mean_best +- beta^2 R                  where x = mean_best; R is up to `noise` box widths

    Elbarbary, Hefny and Moneim, "Beta Damping Quantum Behaved Particle Swarm Optimization". A generation costs
    the population plus two. Give `optimum`, the least possible value, if you know it: see `parts.StallBoost`.
    Each part also works alone, as `beta`, `noise`, `width` or one of the `operators` of `qpso`.
    """
    well = QuantumWell(StallBoost(Damped(wavelength), stall, cutoff, optimum), width, c1, c2, noise)
    return Swarm(well, population=population, **options).with_operators(EvaluatedMeanBest(), QuadraticInterpolation())
