"""How much device memory a run takes, estimated from its equations so that nothing need be compiled."""

import math
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxswarm.run import generation
from jaxswarm.run.objective import Objective
from jaxswarm.run.setup import Setup


def nbytes(tree: Any) -> int:
    return sum(_size(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree))


def bytes_per_run(setup: Setup, objective: Objective | None, constrained: bool, polished: bool) -> int:
    """The state going in and coming out, and the most that a step holds at once if the compiler fuses nothing."""
    state = jax.eval_shape(
        lambda setup: generation.first_state(setup, np.zeros(2, np.uint32), np.int32(0), constrained), setup
    )
    held = 3 * sum(map(_size, jax.tree.leaves(state)))  # the loop has a copy of its own
    if objective is None:
        return 2 * held
    objective = objective.replace(mesh=None)
    step = jax.make_jaxpr(lambda setup, state, objective: generation.step(setup, state, objective.on_batch))
    # A gradient may keep every value of the forward pass, and L-BFGS remembers ten pairs.
    gradient = 2 * _total(objective.staged.program.jaxpr) + 60 * nbytes(setup.space.box.low) if polished else 0
    return held + max(_peak(step(setup, state, objective).jaxpr), gradient)


def _size(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _total(jaxpr: Any) -> int:
    inner = (eqn.params.get("length", 1) * sum(map(_total, core.jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)
    return sum(inner) + sum(_size(var.aval) for eqn in jaxpr.eqns for var in eqn.outvars)


def _peak(jaxpr: Any) -> int:
    """Walk backwards, so that a value is alive from its last use to its making."""
    inputs = {*jaxpr.constvars, *jaxpr.invars}
    alive, held, peak = set(), 0, 0
    for eqn in reversed(jaxpr.eqns):
        for var in (*eqn.outvars, *eqn.invars):
            if not isinstance(var, core.Literal) and var not in inputs and var not in alive:
                alive.add(var)
                held += _size(var.aval)
        peak = max(peak, held + max(map(_peak, core.jaxprs_in_params(eqn.params)), default=0))
        alive.difference_update(eqn.outvars)
        held -= sum(_size(var.aval) for var in eqn.outvars)
    return peak
