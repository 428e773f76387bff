"""Explain what is wrong with a user's function, and catch what JAX would let pass in silence."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxswarm.backend.versions import gathered_indices
from jaxswarm.core.checks import ENABLE_X64, add_note

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_MOST_COLUMNS = 64  # of a table
_LARGE = 10  # numbers nearer to 1 that differ little are more often weights than times or places
_MOST_ERROR = 5e-4  # of a cast, as a share of the range of the values


@contextlib.contextmanager
def explained(what: str, args: tuple[Any, ...]) -> Iterator[None]:
    """Around the tracing of `what`, which gets these `args`."""
    try:
        yield
    except _NEEDS_CONCRETE_VALUES as error:
        advice = [*_hints(error, args), "Write it with jax.numpy, or wrap it as js.host(fun) to run it outside JAX"]
        raise TypeError(
            f"{what} needs a concrete value where JAX traces one: it calls NumPy or math on x or args, or branches "
            f"on them. {' '.join(advice)}"
        ) from error
    except (TypeError, IndexError) as error:
        for hint in _hints(error, args):
            add_note(error, hint)
        raise


def _hints(error: Exception, args: tuple[Any, ...]) -> Iterator[str]:
    leaves = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, list))
    if "positional argument" in str(error):
        yield f"The objective and the constraints are all called as f(x, *args), and len(args) is {len(args)}."
        return
    if any(hasattr(leaf, "to_numpy") for leaf in leaves):
        yield "JAX cannot compute with the table or series in args: pass its .to_numpy()."
    if any(isinstance(leaf, list) for leaf in leaves):
        yield "A list in args stays a list. For an array, pass np.array(...)."
    if any(
        isinstance(leaf, jax.Array) and not leaf.shape and jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves
    ):
        yield "Numbers in args are traced, so one that sets a shape or a slice belongs in the function's closure."


def check_cast(name: str, data: Any, is_read: Callable[[], bool], is_used_as_floats: Callable[[], bool]) -> None:
    """Without x64, JAX casts 64-bit data to 32 bits, and says nothing of what is lost.

    `is_used_as_floats` tells whether the function computes with integers as floats.
    """
    if not isinstance(data, np.ndarray | np.generic) or data.dtype.kind not in "iuf" or not data.size:
        return
    if (narrow := jax.dtypes.canonicalize_dtype(data.dtype)) == data.dtype:
        return
    if data.dtype.kind != "f":
        if (data.min() < np.iinfo(narrow).min or data.max() > np.iinfo(narrow).max) and is_read():
            raise ValueError(f"{name} holds integers too large for {narrow}. Rescale them, or run {ENABLE_X64}")
        if not is_used_as_floats():
            return
    for series in _series(np.asarray(data)):
        low, high = (end.reduce(series, axis=None).item() for end in (np.fmin, np.fmax))
        if _is_spoilt(series, low, high, np.finfo(np.float32)) and is_read():
            problem = f"float32 cannot hold the values of {name}, which go from {low!r} to {high!r}"
            raise ValueError(f"{problem}. Shift or rescale them, or run {ENABLE_X64}")


def _series(data: np.ndarray) -> list[np.ndarray]:
    """Return an array, and if it is a table of a few quantities, each of those that begins with a large number."""
    if data.ndim != 2 or not 1 < min(data.shape) <= _MOST_COLUMNS:
        return [data]
    columns = data.T if len(data) >= data.shape[1] else data
    return [data, *(column for column in columns if abs(column[0]) > _LARGE)]


def becomes_float(jaxpr: Any, var: Any) -> bool:
    """Tell whether a jaxpr converts one of its inputs to floats as it is."""
    conversions = (eqn for eqn in jaxpr.eqns if eqn.primitive.name == "convert_element_type")
    return any(eqn.invars[0] is var and eqn.params["new_dtype"].kind == "f" for eqn in conversions)


def may_be_spoilt(constant: Any) -> bool:
    """Tell whether an array that a trace holds in float32 looks like what a cast leaves of data such as timestamps."""
    if not isinstance(constant, np.ndarray) or constant.dtype != np.float32 or constant.size < 2:
        return False
    return any(map(_runs_together, _series(constant)))


def _runs_together(series: np.ndarray) -> bool:
    first = float(series.flat[0])
    rounding = float(np.finfo(np.float32).eps) * abs(first)
    if not (abs(first) > _LARGE and abs(float(series.flat[-1]) - first) * _MOST_ERROR < rounding):
        return False
    extent = float(series.max()) - float(series.min())
    return extent * _MOST_ERROR < rounding if extent else rounding > 1


def _is_spoilt(data: np.ndarray, low: float, high: float, limits: Any) -> bool:
    """Whether the values overflow, all vanish, or run together, as timestamps do."""
    size = max(-low, high)
    allowed = _MOST_ERROR * (high - low)
    if 0 < size < float(limits.tiny) or float(limits.max) < size < np.inf:
        return True
    meant_to_differ = high - low > 1e-10 * size
    at_risk = meant_to_differ and float(limits.eps) * size > allowed
    return at_risk and np.nanmax(np.abs(data.astype(limits.dtype) - data)) > allowed


def check_indices(jaxpr: Any, given: set[Any]) -> None:
    """Refuse a fixed index past the end of one of the `given` variables. JAX would read the last entry instead."""
    makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    for eqn in jaxpr.eqns:
        is_given = [not isinstance(var, core.Literal) and var in given for var in eqn.invars]
        if eqn.primitive.name == "jit" and any(is_given):
            inner = eqn.params["jaxpr"].jaxpr
            check_indices(inner, set(itertools.compress(inner.invars, is_given)))
        elif eqn.primitive.name in ("dynamic_slice", "gather") and is_given[0]:
            shape = eqn.invars[0].aval.shape
            sliced = enumerate(_fixed_index(start, makers) for start in eqn.invars[1:])
            for axis, index in gathered_indices(eqn, makers) if eqn.primitive.name == "gather" else sliced:
                if index is not None and not -shape[axis] <= index < shape[axis]:
                    raise IndexError(
                        f"the objective or a constraint reads index {index} of an array of shape {shape} in x or "
                        "args. Indices start at 0, and bounds needs a pair for each variable. To read the last entry "
                        'on purpose, write x.at[i].get(mode="clip")'
                    )


def _fixed_index(start: Any, makers: dict[Any, Any]) -> int | None:
    """`x[i]` starts its slice at `select(i < 0, i, i + size)`. This is the i, if it is a constant."""

    def maker(var: Any, name: str) -> Any:
        eqn = None if isinstance(var, core.Literal) else makers.get(var)
        return eqn if eqn is not None and eqn.primitive.name == name else None

    select = maker(start, "select_n")
    test = select and maker(select.invars[0], "lt")
    is_fixed = test and all(isinstance(var, core.Literal) for var in (*test.invars, select.invars[1]))
    return int(select.invars[1].val) if is_fixed else None
