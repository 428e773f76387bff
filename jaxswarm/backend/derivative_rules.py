"""Trace a user's `custom_jvp` and `custom_vjp` rules, which a jaxpr holds only as Python functions."""

import os
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxswarm.backend.jaxprs import all_equations, is_own_source
from jaxswarm.backend.trace_caches import temporary_traces

RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("bwd", "fwd_jaxpr_thunk", "out_trees"),
}
"""The parameters of each primitive that hold its rules. They are new objects in every trace."""

# Their rules follow from the equations, and take seconds to trace. Equinox also wraps users' rules in its own.
_SOLVERS = ("diffrax", "equinox", "jax", "lineax", "optimistix")
_WITH_DEFJVPS = (os.path.join("jax", "_src", "nn"), os.path.join("jax", "_src", "scipy"))  # and rules of their own


def trace_rules(jaxpr: core.Jaxpr) -> tuple[core.ClosedJaxpr | None, ...]:
    """Return the trace of the derivative of each call that has a user's rule, or None where that raises."""
    return tuple(_derivative(eqn) for eqn in all_equations(jaxpr) if _has_users_rule(eqn))


def _has_users_rule(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in RULE_PARAMETERS:
        return False
    source = eqn.params[RULE_PARAMETERS[eqn.primitive.name][0]].debug_info.func_src_info or ""
    if is_own_source(source):  # `defjvps` wraps a rule in a function of JAX's
        function = eqn.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
        return "custom_derivatives.py" in source and not any(package in function for package in _WITH_DEFJVPS)
    frames: list[Any] = eqn.source_info.traceback.frames if eqn.source_info.traceback else []
    callers = (frame.file_name for frame in frames if not is_own_source(frame.file_name))
    caller = next((path for path in callers if not path.endswith(os.path.join("equinox", "_ad.py"))), source)
    return not (_is_in_a_solver(source) and _is_in_a_solver(caller))


def _is_in_a_solver(place: str) -> bool:
    return any(sys.modules[name].__path__[0] + os.sep in place for name in _SOLVERS if name in sys.modules)


def _derivative(eqn: core.JaxprEqn) -> core.ClosedJaxpr | None:
    inputs: list[Any] = [core.Var(operand.aval) for operand in eqn.invars]
    outputs = [core.Var(result.aval) for result in eqn.outvars]
    debug_info = eqn.params["call_jaxpr"].jaxpr.debug_info
    call = core.Jaxpr([], inputs, outputs, [eqn.replace(invars=inputs, outvars=outputs)], eqn.effects, debug_info)
    varied = [index for index, var in enumerate(inputs) if index >= eqn.params["num_consts"] and _is_inexact(var.aval)]

    def pull_back(*values: Any) -> Any:
        def function(moved: dict[int, Any]) -> list[Any]:
            results = jax.core.eval_jaxpr(call, [], *(moved.get(index, each) for index, each in enumerate(values)))
            return [result for result, var in zip(results, outputs, strict=True) if _is_inexact(var.aval)]

        with temporary_traces():
            results, transposed = jax.vjp(function, {index: values[index] for index in varied})
            return results, transposed(results)

    avals: list[Any] = [var.aval for var in inputs]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
    try:
        return jax.make_jaxpr(pull_back)(*shapes)
    except Exception:  # whoever differentiates it will say why
        return None


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)
