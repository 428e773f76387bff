"""One call from residuals to a fit with its errors."""

from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxswarm.api.call import Call
from jaxswarm.api.fit import Fit
from jaxswarm.api.solve import solve
from jaxswarm.core.checks import known_name, positive_number
from jaxswarm.core.keywords import with_spelling_hints
from jaxswarm.core.method import Method
from jaxswarm.core.pytree import is_traced
from jaxswarm.core.residuals import LOSSES, Loss
from jaxswarm.formats.archive import PathLike
from jaxswarm.methods.registry import DEFAULT


@with_spelling_hints
def least_squares(
    fun: Any,
    bounds: Any = None,
    x0: Any = None,
    loss: str = "linear",
    *,
    f_scale: ArrayLike = 1.0,
    absolute_sigma: bool = False,
    method: str | Method = DEFAULT,
    seed: Any = 0,
    args: Any = (),
    has_aux: bool = False,
    runs: int | None = None,
    max_generations: int | None = None,
    max_evaluations: int | None = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Fit], Any] | None = None,
    spread: Any = None,
    init_bounds: Any = None,
    constraints: Any = None,
    polish: bool | None = None,
    record: str | None = "auto",
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    shard: str = "runs",
    known: tuple[Any, ...] | None = None,
    engine: str = "auto",
) -> Fit:
    """Minimise the sum of squares of `fun(x, *args)` over all of `bounds`, and give the answer's standard errors.

    It needs no start. By default it descends by the method of Levenberg and Marquardt from many points, with JAX's
    Jacobians, or through `host` with interpolated ones. The arguments that are not listed are those of `minimize`, and
    like it, this works inside `jax.jit` and `jax.vmap`.

    Args:
        fun: returns the residuals, as an array or a pytree of them. Divide each by its standard deviation, if
            those differ.
        loss: "linear" for plain squares, or one that gives outliers less weight: "soft_l1", "huber", "cauchy" or
            "arctan", as in SciPy.
        f_scale: the size of a residual from which such a loss takes it for an outlier.
        absolute_sigma: the residuals are in units of known standard deviations. Otherwise the covariance is scaled by
            their variance at the answer, as that of SciPy's `curve_fit` is.
        method: any other than "auto" searches on the sum, and one descent then polishes its answer.
        max_evaluations: an evaluation with its Jacobian counts once. With no budget, the run stops once its descents
            agree, or after 2,000 for each variable. Through `host` that is 200, and under `jit` or `vmap` 150.
        known: `(xs, residuals)` of earlier calls, with each point's residuals as `fun` gave them. With only their sums
            of squares, the best point is called again and becomes a start.

    >>> import jax.numpy as jnp
    >>> t, y = jnp.arange(5.0), jnp.array([5.1, 2.9, 1.9, 1.1, 0.7])
    >>> fit = least_squares(lambda p: p["a"] * jnp.exp(-p["k"] * t) - y, {"a": (0, 100), "k": (0, 100)})
    >>> print(f"{fit.x['k']:.2f} +- {fit.x_stderr['k']:.2f}")
    0.51 +- 0.02
    """
    arguments = dict(locals())
    arguments["loss"] = Loss(known_name("loss", loss, LOSSES), positive_number("f_scale", arguments.pop("f_scale")))
    fit = cast(Fit, solve(Call(**arguments), maximize=False))
    _refuse_missing_data(fit)
    return fit


def _refuse_missing_data(fit: Fit) -> None:
    """Raise if no point had a finite sum because some of its residuals never were, as with a gap in the data."""
    if is_traced(fit) or fit.residuals is None or np.isfinite(np.asarray(fit.fun)).any():
        return
    leaves = jax.tree.leaves_with_path(cast(Fit, fit.best()).residuals)
    if not any(np.isfinite(leaf).any() for _, leaf in leaves):
        return
    for path, leaf in leaves:
        for index in np.argwhere(~np.isfinite(np.atleast_1d(leaf))).tolist():
            error = ValueError(
                f"no point had a finite sum, since some residuals were never finite, such as "
                f"residuals{jax.tree_util.keystr(path)}{index if np.ndim(leaf) else ''}. Drop any missing data before "
                "the fit, and look for a standard deviation of zero"
            )
            vars(error)["result"] = fit
            raise error
