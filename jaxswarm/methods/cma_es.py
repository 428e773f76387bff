"""CMA-ES, the covariance matrix adaptation evolution strategy."""

from jaxswarm.components.initializers import Initializer
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import CovarianceAdaptation


@recipe(revision=1)
def cma_es(
    population: int | None = None,
    *,
    restarts: str = "ipop",
    sigma: float = 0.2,
    value_tolerance: float = 1e-12,
    step_tolerance: float = 1e-11,
    doublings: int = 8,
    initializer: str | Initializer = "uniform",
) -> CovarianceAdaptation:
    """Active CMA-ES, which restarts with twice the population, or with `restarts="bipop"` in two regimes.

        x = mean + sigma N(0, C),    with the mean, sigma and C learned from the ranks of a population

    Hansen, "The CMA Evolution Strategy: A Tutorial"; Auger and Hansen, "A Restart CMA Evolution Strategy with
    Increasing Population Size"; Hansen, "Benchmarking a BI-Population CMA-ES on the BBOB-2009 Function Testbed". See
    `parts.CovarianceAdaptation`. A batch is the first population, and a larger one takes several, so `nit` and
    `max_generations` count batches. It takes up to 2,000 variables.

    >>> import jaxswarm as js
    >>> valley = js.problem("rosenbrock", dim=3).rotated(0)
    >>> bool(js.minimize(valley, valley.bounds, method=js.cma_es(), max_evaluations=10_000).fun < 1e-6)
    True
    """
    return CovarianceAdaptation(
        restarts, sigma, value_tolerance, step_tolerance, doublings, population=population, initializer=initializer
    )
