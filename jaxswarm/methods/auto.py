"""The default method."""

from jaxswarm.components.initializers import Initializer
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import (
    AxisSearch,
    MirroredBasis,
    Portfolio,
    QuasiNewton,
    RoundedNewton,
    SuccessRate,
    Transfer,
    TrustRegion,
)


@recipe(revision=3)
def auto(
    population: int | None = None,
    *,
    hops: float = 0.08,
    near: float = 0.2,
    large: float = 0.48,
    small: float = 0.24,
    reward: float = 2.0,
    learning: float = 1.0,
    active: float = 1.0,
    initializer: str | Initializer = "uniform",
    descents: float = 0.4,
    evolution: float = 0.4,
) -> Portfolio:
    """The default: line searches, finite-difference BFGS, MA-ES and differential evolution, in turn.

    It opens from the best point of the first batch, which holds any `x0`: with `parts.AxisSearch` if the variables act
    independently, `parts.RoundedNewton` if some are integers, `parts.QuasiNewton`, `parts.TrustRegion` if the budget
    is small, and `parts.MirroredBasis`. Then restarts take turns, by their shares of the budget: `descents` from random
    points, MA-ES with a growing population (`large`, `small` and `near` together), and `hops` by `parts.Transfer`.
    `parts.SuccessRate` gets the part `evolution` of an ample budget, or more with many variables. A wide `population`
    runs them side by side. See `parts.Portfolio`.

    Under `js.noisy` it minimises the mean, by MA-ES whose population grows while noise hides its progress. There and
    beside a permutation, `large`, `small` and `near` are the three kinds of `parts.Restarts`. A `js.Permutation`
    is searched by iterated local search, with swaps, reversals and insertions, and has a larger budget. Under
    `js.pareto` it is a genetic algorithm with differential steps, which takes only `population` and `initializer`.

    With no budget and no target, it stops once independent restarts keep agreeing, or have long failed to beat an
    early best. The most that it then spends is 50,000 evaluations a variable, up to 500,000, and less above 200
    variables. Outside JAX it is 2,000 a variable, up to 50,000.

    >>> import jaxswarm as js
    >>> valley = js.problem("rosenbrock", dim=5).rotated(0)
    >>> bool(js.minimize(valley, valley.bounds, max_evaluations=20_000).fun < 1e-6)
    True
    """
    return Portfolio(
        MirroredBasis(learning, active),
        Transfer(),
        hops=hops,
        near=near,
        large=large,
        small=small,
        growth=5.0,
        reward=reward,
        descents=descents,
        evolution=evolution,
        quasi_newton=QuasiNewton(),
        axis_search=AxisSearch(),
        success_rate=SuccessRate(),
        trust_region=TrustRegion(),
        rounded_newton=RoundedNewton(),
        population=population,
        initializer=initializer,
    )
