"""Turn a Python function into a pytree that `jit` can cache without going stale.

A cache keyed on a function's identity misses a changed closure, and recompiles for every new lambda. So
the function is traced on each call. The arrays that it closes over become leaves, and its equations become
a static part that compares equal to any other trace of the same computation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from jaxswarm.backend.lifting import lifted
from jaxswarm.backend.versions import inner_jaxprs
from jaxswarm.types import Array, Tree

# Derivative rules are new objects in every trace, so they are left out. Two functions that differ
# in those alone share a gradient, which can slow a polish but never change what a point is worth.
_DERIVATIVE_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}


class _Program:
    """A jaxpr whose constants are its first inputs, equal to any other with the same equations."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTreeDef) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs

    @functools.cached_property
    def _identity(self) -> Hashable:
        return _describe_jaxpr(self.jaxpr, {}), self.outputs

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    @functools.cached_property
    def calls_back(self) -> bool:
        return _calls_back(self.jaxpr)

    @functools.cached_property
    def work(self) -> float:
        return _work(self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._identity == other._identity)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """A traced function. Call it with arguments of the shapes it was staged for."""

    constants: list[Array]
    program: _Program = dataclasses.field(metadata={"static": True})

    @property
    def has_effects(self) -> bool:
        return bool(self.program.jaxpr.effects)

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python, as `jax.pure_callback` does."""
        return self.program.calls_back

    @property
    def work(self) -> float:
        """The number of array elements that a call reads and writes, or infinity if it has a loop."""
        return self.program.work

    def without_debugging(self) -> "Staged | None":
        """Return the function without its `jax.debug` prints and callbacks, or None if it has other side effects."""
        jaxpr = self.program.jaxpr
        if not all("Debug" in type(effect).__name__ for effect in jaxpr.effects):
            return None
        return Staged(self.constants, _Program(_silenced(jaxpr), self.program.outputs)) if jaxpr.effects else self

    def with_numbers_lifted(self) -> "Staged":
        """Return the function with its Python numbers among its constants, where they do not pick the program."""
        jaxpr, numbers = lifted(self.program.jaxpr)
        return Staged([*numbers, *self.constants], _Program(jaxpr, self.program.outputs)) if numbers else self

    def reads(self, index: int) -> bool:
        """Return whether the output depends on this leaf of the arguments. A negative index counts from the last."""
        return dce_jaxpr(self.program.jaxpr, [True] * len(self.program.jaxpr.outvars))[1][len(self.constants) :][index]

    def __call__(self, *args: Tree) -> Tree:
        inputs = [*self.constants, *jax.tree.leaves(args)]
        return jax.tree.unflatten(self.program.outputs, jax.core.eval_jaxpr(self.program.jaxpr, [], *inputs))


def stage(function: Callable[..., Tree], *args: Tree) -> Staged:
    """Trace `function` for `args`, which are pytrees of arrays or of `jax.ShapeDtypeStruct`."""
    # The new lambda keeps JAX's own cache of traces from answering.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*args)
    traced = closed.jaxpr
    inputs = [*traced.constvars, *traced.invars]
    debug_info = traced.debug_info._replace(arg_names=None)
    jaxpr = core.Jaxpr([], inputs, traced.outvars, traced.eqns, traced.effects, debug_info)
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return Staged(constants, _Program(jaxpr, jax.tree.structure(shapes)))


def is_staging() -> bool:
    """Tell whether a program is being traced, as under `jit`. Even a constant then becomes a tracer."""
    return isinstance(checkpoint_name(np.int32(0), "constant"), jax.core.Tracer)


def _silenced(node: Any) -> Any:
    """Drop the `jax.debug` equations from a jaxpr, or from those in an equation's parameter."""
    if type(node) is tuple:
        return tuple(map(_silenced, node))
    if isinstance(node, core.Jaxpr):
        kept = [eqn for eqn in node.eqns if not eqn.primitive.name.startswith("debug_")]
        inner = [{name: _silenced(value) for name, value in eqn.params.items()} for eqn in kept]
        eqns = [eqn.replace(params=params, effects=frozenset()) for eqn, params in zip(kept, inner, strict=True)]
        return node.replace(eqns=eqns, effects=frozenset()) if node.effects else node
    return node.replace(jaxpr=_silenced(node.jaxpr)) if isinstance(node, core.ClosedJaxpr) else node


def _calls_back(jaxpr: core.Jaxpr) -> bool:
    return any("callback" in eqn.primitive.name or any(map(_calls_back, inner_jaxprs(eqn))) for eqn in jaxpr.eqns)


def _work(jaxpr: core.Jaxpr) -> float:
    """Count the array elements that a jaxpr's equations read and write. A loop counts as infinity."""
    if any(eqn.primitive.name in ("scan", "while") for eqn in jaxpr.eqns):
        return math.inf
    variables = (var for eqn in jaxpr.eqns for var in (*eqn.invars, *eqn.outvars))
    inner = sum(_work(each) for eqn in jaxpr.eqns for each in inner_jaxprs(eqn))
    return inner + sum(getattr(var.aval, "size", 0) for var in variables)


def _describe_jaxpr(jaxpr: core.Jaxpr, seen: dict[int, Hashable]) -> Hashable:
    """Return a hashable form of a jaxpr, with its variables numbered in order of appearance."""
    numbers: dict[core.Var, int] = {}

    def variable(var: core.Var | core.Literal) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, _describe(np.asarray(var.val), seen)
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        ignored = _DERIVATIVE_RULES.get(eqn.primitive.name, ())
        params = tuple((name, _describe(p, seen)) for name, p in eqn.params.items() if name not in ignored)
        return eqn.primitive, params, tuple(map(variable, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(variable, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def _describe(value: object, seen: dict[int, Hashable]) -> Hashable:
    """Return a hashable that is equal for two values only if they compute the same. In doubt, it differs."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if id(value) not in seen:
            constants = _describe(getattr(value, "consts", ()), seen)
            jaxpr: Any = getattr(value, "jaxpr", value)
            seen[id(value)] = _describe_jaxpr(jaxpr, seen), constants
        return seen[id(value)]
    if isinstance(value, tuple | list):
        return tuple(_describe(item, seen) for item in value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _describe(jax.random.key_data(value), seen)
    if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
