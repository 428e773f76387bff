"""Explain what is wrong with a user's function, and catch what JAX would let pass in silence."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxswarm.core.checks import ENABLE_X64

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_FEWEST_LEVELS = 100  # that the working precision should have between an array's least and greatest value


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
            error.add_note(f"jaxswarm: {hint}")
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


def check_casts(args: tuple[Any, ...]) -> None:
    """Without x64, JAX casts 64-bit data to 32 bits, and says nothing of what is lost."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iuf" or not leaf.size:
            continue
        name, narrow = f"args{jax.tree_util.keystr(path)}", jax.dtypes.canonicalize_dtype(leaf.dtype)
        if narrow == leaf.dtype:
            continue
        low, high = leaf.min().item(), leaf.max().item()
        if leaf.dtype.kind != "f":
            if low < np.iinfo(narrow).min or high > np.iinfo(narrow).max:
                raise ValueError(f"{name} holds integers too large for {narrow}. Rescale them, or run {ENABLE_X64}")
        elif _is_spoilt(low, high, np.finfo(narrow)):
            problem = f"{narrow} cannot hold the values of {name}, which go from {low!r} to {high!r}"
            warnings.warn(f"{problem}. Shift or rescale them, or run {ENABLE_X64}", RuntimeWarning, stacklevel=1)


def _is_spoilt(low: float, high: float, limits: Any) -> bool:
    """Whether values in this range overflow, all vanish, or run together, as timestamps do."""
    size = max(-low, high)
    out_of_range = 0 < size < float(limits.tiny) or float(limits.max) < size < np.inf
    # Values that differ by rounding alone were meant to be equal.
    return out_of_range or 1e-12 * size < high - low < _FEWEST_LEVELS * float(limits.eps) * size


def check_indices(jaxpr: Any, given: set[Any]) -> None:
    """Refuse a fixed index past the end of one of the `given` variables. JAX would read the last entry instead."""
    makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    for eqn in jaxpr.eqns:
        is_given = [not isinstance(var, core.Literal) and var in given for var in eqn.invars]
        if eqn.primitive.name == "jit" and any(is_given):
            inner = eqn.params["jaxpr"].jaxpr
            check_indices(inner, set(itertools.compress(inner.invars, is_given)))
        elif eqn.primitive.name == "dynamic_slice" and is_given[0]:
            shape = eqn.invars[0].aval.shape
            for index, size in zip((_fixed_index(start, makers) for start in eqn.invars[1:]), shape, strict=True):
                if index is not None and not -size <= index < size:
                    raise IndexError(
                        f"the objective or a constraint reads index {index} of an array of shape {shape} in x or "
                        "args. Indices start at 0, and bounds needs a pair for each variable"
                    )


def _fixed_index(start: Any, makers: dict[Any, Any]) -> int | None:
    """`x[i]` starts its slice at `select(i < 0, i, i + size)`. This is the i, if it is a constant."""
    maker = None if isinstance(start, core.Literal) else makers.get(start)
    if maker is None or maker.primitive.name != "select_n" or not isinstance(maker.invars[1], core.Literal):
        return None
    return int(maker.invars[1].val)
