"""Choose the method that runs in place of `auto` on residuals, and its budget."""

import numpy as np

from jaxswarm.algorithms.gaussian.restarts import Restarts
from jaxswarm.algorithms.least_squares.by_interpolation import InterpolatingMultistart
from jaxswarm.algorithms.least_squares.multistart import Multistart
from jaxswarm.algorithms.least_squares.with_jacobians import JacobianMultistart
from jaxswarm.core.residuals import FitTraits

# The default budgets, in evaluations for each variable.
_USUAL = 2000
_TRACED = 150
_ON_HOST = 200
_WITHOUT_JACOBIAN = 4  # times the traced budget, as each evaluation then tells less
_MOST_WORK = 2e10  # the evaluations times the cube of the variables, which is what solving for the steps takes
_LEAST_BUDGET = 400  # evaluations
_LEAST_ROUNDS = 25  # of n + 1 evaluations, with no Jacobian


def multistart_for(fit: FitTraits, dim: int, open_ended: bool, asked: Restarts) -> Multistart:
    """Return the method for a fit, with the population and the initialiser of the one that was `asked` for."""
    each = _ON_HOST if not fit.size else _TRACED if fit.is_traced else _USUAL
    each *= _WITHOUT_JACOBIAN if fit.is_traced and not fit.has_jacobian else 1
    affordable = max(int(_MOST_WORK / dim**3), _LEAST_BUDGET if fit.has_jacobian else _LEAST_ROUNDS * (dim + 1))
    budget = min(each * (dim + 1), affordable)
    settings = fit.loss, budget, np.bool_(open_ended)
    shared = {"population": asked.population, "initializer": asked.initializer, "revision": asked.revision}
    return (
        JacobianMultistart(*settings, **shared)
        if fit.has_jacobian
        else InterpolatingMultistart(*settings, fit.size, fit.has_start, **shared)
    )
