"""How much device memory a run takes, estimated from its equations so that nothing need be compiled."""

import math
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxswarm.engine import generation
from jaxswarm.engine.job import Job
from jaxswarm.types import Tree


def nbytes(tree: Tree) -> int:
    return sum(_size(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree))


def bytes_per_run(job: Job) -> int:
    """Count the state going in and coming out, and the most that a step holds at once if the compiler fuses nothing."""
    setup = job.setup.with_every_limit()
    state = generation.first_state.eval_shape(setup, np.zeros(2, np.uint32), np.int32(0), job.constrained)
    held = 3 * sum(map(_size, jax.tree.leaves(state)))  # the loop has a copy of its own
    if job.compiled is None:
        return 2 * held
    step = jax.make_jaxpr(generation.step)(setup, state, job.compiled.replace(mesh=None))
    if job.polish_budget is None:
        return held + _peak(step.jaxpr)
    # A gradient may keep every value of the forward pass, and L-BFGS remembers ten pairs.
    gradient = 2 * _total(job.compiled.functions.program.jaxpr) + 60 * nbytes(job.setup.space.box.low)
    return held + max(_peak(step.jaxpr), gradient)


def _size(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _total(jaxpr: Any) -> int:
    """Return the bytes of every value that is computed, in every turn of a scan."""
    inner = (eqn.params.get("length", 1) * sum(map(_total, core.jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns)
    return sum(inner) + sum(_size(var.aval) for eqn in jaxpr.eqns for var in eqn.outvars)


def _peak(jaxpr: Any) -> int:
    """Return the most bytes that are alive at once. It walks backwards, from a value's last use to its making."""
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
