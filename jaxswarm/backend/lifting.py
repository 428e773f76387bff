"""Turn the Python numbers in a traced function into inputs, so that another value needs no other program.

Those in the body of a loop or a branch stay where they are, as do those that set a shape or an index.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np
from jax.extend import core

_ARITHMETIC = frozenset("add convert_element_type eq ge gt le lt max min mul ne sub".split())  # noqa: SIM905
_TAKE_FLOATS = _ARITHMETIC | frozenset(
    """abs atan2 broadcast_in_dim clamp cond cos custom_jvp_call div exp jit log neg pow rem scan select_n sin sqrt tan
    tanh while""".split()  # noqa: SIM905
)
_QUICK_POWERS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA needs no `pow` for these, if it sees them
_MOST = 1000  # numbers. More come from an unrolled loop, and would slow its compiling.


def lifted(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """Return a jaxpr with its numbers as new first inputs, and their values: a vector of each dtype."""
    renamed: dict[core.Var, Any] = {}
    equations = list(_inlined(jaxpr, renamed, set()))
    places = collections.defaultdict(list)
    for row, (eqn, operands) in enumerate(equations):
        for column, operand in enumerate(operands):
            if _can_lift(eqn.primitive.name, column, operand):
                places[operand.aval.dtype].append((row, column))
    if not 0 < sum(map(len, places.values())) <= _MOST:
        return jaxpr, []

    vectors = []
    inputs = list[core.Var]()
    eqns = list[core.JaxprEqn]()
    for dtype, own in places.items():
        vectors.append(np.array([equations[row][1][column].val for row, column in own], dtype))
        unpack = _unpacking(dtype, len(own))
        inputs = inputs + list(unpack.invars)
        eqns = eqns + list(unpack.eqns)
        for (row, column), number in zip(own, unpack.outvars, strict=True):
            equations[row][1][column] = number
    eqns += [eqn.replace(invars=operands) for eqn, operands in equations]
    outputs = [_read(renamed, var) for var in jaxpr.outvars]
    return core.Jaxpr([], [*inputs, *jaxpr.invars], outputs, eqns, jaxpr.effects, jaxpr.debug_info), vectors


def _inlined(jaxpr: Any, renamed: dict[core.Var, Any], seen: set[int]) -> Iterator[tuple[core.JaxprEqn, list[Any]]]:
    """Yield the equations, each with its operands. The first call of each jitted function is replaced by its body."""
    for eqn in jaxpr.eqns:
        operands = [_read(renamed, var) for var in eqn.invars]
        inner = eqn.params.get("jaxpr")
        if eqn.primitive.name != "jit" or inner.consts or id(inner.jaxpr) in seen:
            yield eqn, operands
            continue
        seen.add(id(inner.jaxpr))
        renamed.update(zip(inner.jaxpr.invars, operands, strict=True))
        yield from _inlined(inner.jaxpr, renamed, seen)
        renamed.update(zip(eqn.outvars, [_read(renamed, var) for var in inner.jaxpr.outvars], strict=True))


def _read(renamed: dict[core.Var, Any], var: Any) -> Any:
    return var if isinstance(var, core.Literal) else renamed.get(var, var)


def _can_lift(primitive: str, column: int, operand: Any) -> bool:
    if not isinstance(operand, core.Literal) or np.ndim(operand.val):
        return False
    if primitive == "pow" and column == 1 and operand.val in _QUICK_POWERS:
        return False
    kind = getattr(cast(Any, operand.aval).dtype, "kind", None)
    return (kind == "f" and primitive in _TAKE_FLOATS) or (kind == "i" and primitive in _ARITHMETIC)


@functools.lru_cache(64)
def _unpacking(dtype: np.dtype, count: int) -> core.Jaxpr:
    """Return the equations that take a vector apart."""

    def unpack(vector: jax.Array) -> list[jax.Array]:
        return [jax.lax.index_in_dim(vector, index, keepdims=False) for index in range(count)]

    return jax.make_jaxpr(unpack)(jax.ShapeDtypeStruct((count,), dtype)).jaxpr
