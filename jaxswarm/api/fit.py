"""What `least_squares` returns: a result with its residuals and its errors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.api.frames import column_names
from jaxswarm.api.result import Result, shown, unwrapping
from jaxswarm.backend.platform import exact_products
from jaxswarm.local.covariance import FitProblem, uncertainty
from jaxswarm.objective.jacobians import Sensitivity
from jaxswarm.space import codings
from jaxswarm.space.space import Space
from jaxswarm.types import Array, Tree

_MOST_NAMES = 8  # in one sentence
_ON_BOUND = "On a bound, and so with no standard error: {}."
_UNDETERMINED = "The data do not determine {}."
_UNMEASURED = (
    "There are no standard errors. Through js.host they need a run that ends by itself, and a budget of at least 8 "
    "calls for each variable and 8 more."
)


class Fit(Result):
    """The outcome of `least_squares`: a `Result` whose `fun` is the sum of squares, or of the robust loss.

    Attributes:
        residuals: at `x`, in the structure in which the function gave them.
        x_stderr: like `x`, the standard error of each number. It is infinite for one that is `on_bound` or
            `undetermined`, zero for one that is held, and NaN for a discrete one.
        covariance: `(n, n)`, for the numbers of `x` in the order of `jax.flatten_util.ravel_pytree`.
        on_bound: like `x`, whether a bound holds each number.
        undetermined: like `x`, whether it can move, alone or with others, and change no residual.
    """

    residuals: Any = None
    x_stderr: Any = None
    covariance: Any = None
    on_bound: Any = None
    undetermined: Any = None
    _is_measured: Any = True

    __repr__ = Result.__repr__  # or the dataclass would write its own

    def replace(self, **changes: Any) -> Any:
        return super().replace(**{name: vars(self)[name] for name in _LIKE_X} | changes)

    def _further_sentences(self) -> np.ndarray:
        sentences = np.full(self.fun.shape, "", object)
        for run in np.ndindex(sentences.shape):
            for form, flags in ((_ON_BOUND, vars(self)["on_bound"]), (_UNDETERMINED, vars(self)["undetermined"])):
                if names := _names_where(flags, run):
                    sentences[run] += " " + form.format(
                        ", ".join(names[:_MOST_NAMES] + ["..."] * (len(names) > _MOST_NAMES))
                    )
            if not np.asarray(self._is_measured)[run] and np.isfinite(np.asarray(self.fun)[run]):
                sentences[run] += " " + _UNMEASURED
        return sentences

    def _further_rows(self) -> dict[str, str]:
        return {"x_stderr": shown(self.x_stderr)}


_LIKE_X = ("x_stderr", "on_bound", "undetermined")
for _name in _LIKE_X:
    setattr(Fit, _name, unwrapping(_name))


def as_fit(result: Result, **fields: Any) -> Fit:
    """Return a result with the fields of a fit."""
    return Fit(**{field.name: vars(result)[field.name] for field in dataclasses.fields(Result)} | fields)


def errors_of(space: Space, problem: FitProblem, point: jax.Array, sensitivity: Sensitivity) -> dict[str, Tree]:
    """Return one run's fields that describe its errors, in the user's variables. Outputs of NaN mean no measurement."""
    with exact_products():
        found = uncertainty(problem, point, sensitivity)
    is_measured = jnp.all(jnp.isfinite(sensitivity.outputs))
    like = space.decode(point)
    sources = _sources(space, like)
    is_real = sources >= 0
    is_discrete = sources == _DISCRETE
    factors = jnp.where(is_real, _units(space, point)[sources], 0)
    on_bound = is_real & found.on_bound[sources] & is_measured
    undetermined = is_real & found.undetermined[sources] & is_measured

    covariance = factors[:, None] * found.covariance[sources][:, sources] * factors[None]
    is_known = is_measured & ~(on_bound | undetermined | is_discrete)
    variances = jnp.where(on_bound | undetermined, np.inf, jnp.where(is_known, jnp.diagonal(covariance), np.nan))
    covariance = jnp.where(is_known[:, None] & is_known[None], covariance, np.nan)
    return {
        "x_stderr": _shaped(jnp.sqrt(variances), like),
        "covariance": jnp.fill_diagonal(covariance, variances, inplace=False),
        "on_bound": _shaped(on_bound, like),
        "undetermined": _shaped(undetermined, like),
        "_is_measured": is_measured,
    }


_DISCRETE = -1
_CONSTANT = -2


def _sources(space: Space, like: Tree) -> np.ndarray:
    """Return for each number of a point its coordinate, or that it is `_DISCRETE` or `_CONSTANT`."""
    sources = []
    for (coding, (start, stop)), variable in zip(
        space.placed_codings(), space.structure.flatten_up_to(like), strict=True
    ):
        size = sum(leaf.size for leaf in jax.tree.leaves(variable))
        kind = _DISCRETE if stop > start else _CONSTANT
        sources.append(np.arange(start, stop) if isinstance(coding, codings.Linear) else np.full(size, kind))
    return np.concatenate(sources)


def _units(space: Space, point: jax.Array) -> jax.Array:
    """Return the slope of each variable along its own coordinate."""
    slopes = []
    for coding, (start, stop) in space.placed_codings():
        own = point[start:stop]
        slopes.append(
            coding.sizes(own.reshape(coding.shape)).ravel()
            if isinstance(coding, codings.Logarithmic)
            else jnp.ones_like(own)
        )
    return jnp.concatenate(slopes)


def _shaped(numbers: Array, like: Tree) -> Tree:
    """Return a vector in the structure and the shapes of a point."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(numbers, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)])


def _names_where(flags: Tree, run: tuple[int, ...]) -> list[str]:
    """Return the names of the numbers of one run that are flagged."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(flags):
        own = np.asarray(leaf)[run]
        names += [name for name, flag in zip(column_names(path, own.shape), own.flat, strict=True) if flag]
    return names
