"""Differential evolution: the classic strategies, L-SHADE and jSO."""

from jaxswarm.components.boundaries import Boundary
from jaxswarm.components.initializers import Initializer
from jaxswarm.components.schedules import Coefficient, linear
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import DifferentialEvolution, Steps, SuccessHistory

_FALLING_ELITE = linear(0.25, 0.125)


@recipe(revision=1)
def de(
    population: int | None = None,
    *,
    strategy: str = "rand1bin",
    mutation: Coefficient = 0.5,
    recombination: Coefficient = 0.9,
    dither: float = 0.0,
    boundary: str | Boundary = "halfway",
    initializer: str | Initializer = "uniform",
) -> DifferentialEvolution:
    """Differential evolution, by default DE/rand/1/bin with F = 0.5, CR = 0.9 and 5 members a variable.

        v = a + F (b - c),    crossed with x at the rate CR

    Storn and Price, "Differential Evolution: A Simple and Efficient Heuristic for Global Optimization over Continuous
    Spaces". See `parts.DifferentialEvolution` for the strategies. SciPy's defaults are `strategy="best1bin",
    mutation=0.5, dither=0.5, recombination=0.7` with 15 members a variable.

    >>> import jaxswarm as js
    >>> sphere = js.problem("sphere", dim=3)
    >>> bool(js.minimize(sphere, sphere.bounds, method=js.de(), max_generations=200).fun < 1e-6)
    True
    """
    return DifferentialEvolution(
        strategy, mutation, recombination, dither, boundary, population=population, initializer=initializer
    )


@recipe(revision=1)
def l_shade(
    population: int | None = None,
    *,
    final_population: int = 4,
    elite: Coefficient = 0.11,
    memory: int = 6,
    archive: float = 2.6,
    boundary: str | Boundary = "halfway",
    initializer: str | Initializer = "uniform",
) -> SuccessHistory:
    """L-SHADE: differential evolution that learns F and CR, from 18 members a variable down to 4.

        v = x + F (x_elite - x) + F (a - b),    crossed with x at the rate CR

    Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population Size Reduction". See
    `parts.SuccessHistory`. It plans by the budget, so give that as `max_evaluations`. The default is 10,000 a
    variable, up to a million. Outside JAX it is 2,000 a variable, up to 50,000.
    """
    return SuccessHistory(
        elite,
        memory,
        archive,
        boundary=boundary,
        population=population,
        final_population=final_population,
        initializer=initializer,
    )


@recipe(revision=1)
def jso(
    population: int | None = None,
    *,
    final_population: int = 4,
    elite: Coefficient = _FALLING_ELITE,
    memory: int = 5,
    archive: float = 1.0,
    boundary: str | Boundary = "halfway",
    initializer: str | Initializer = "uniform",
) -> SuccessHistory:
    """jSO: L-SHADE with high CR and a weak pull to the elite early on, from 25 sqrt(dim) ln(dim) members down to 4.

        v = x + weight F (x_elite - x) + F (a - b),    with a weight of 0.7, then 0.8, then 1.2

    Brest, Maucec and Boskovic, "Single Objective Real-Parameter Optimization: Algorithm jSO". The settings are those
    of the authors' code, from which the published results come. Budgets are as for `l_shade`.
    """
    return SuccessHistory(
        elite,
        memory,
        archive,
        mutation=0.3,
        recombination=0.8,
        retention=0.5,
        anchor=0.9,
        max_mutation=Steps([0.7, 1], changes=[0.6]),
        min_recombination=Steps([0.7, 0.6, 0], changes=[0.25, 0.5]),
        weight=Steps([0.7, 0.8, 1.2], changes=[0.2, 0.4]),
        other_elite_until=0.5,
        boundary=boundary,
        sizing="root-log",
        population=population,
        final_population=final_population,
        initializer=initializer,
    )
