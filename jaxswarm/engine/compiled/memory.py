"""How much memory a run takes, and the refusal of one that cannot fit."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxswarm.backend.machine import device_memory, host_memory, usable_devices
from jaxswarm.backend.versions import inner_jaxprs
from jaxswarm.core.method import Method
from jaxswarm.engine import generation
from jaxswarm.engine.job import Job
from jaxswarm.objective.slopes import slopes_of
from jaxswarm.types import Tree

_COPIES = 3  # of a state: one goes in, one comes out, and the loop has its own
_POLISH_VECTORS = 27  # L-BFGS remembers ten pairs
_SQP_TEMPORARIES = 6  # of its matrices, in a turn
_USABLE = 0.9  # of the memory
_SMALL = 2**28  # bytes that are not worth an estimate


class TooLarge(ValueError):
    """The work cannot fit in memory."""


def refuse_batches(method: Method, dim: int, runs: int) -> None:
    """Raise if the batches alone cannot fit. It is quick for any size."""
    size = method.batch_size(dim)
    _refuse(_COPIES * runs * size * dim * jnp.result_type(float).itemsize, runs, size, dim)


def refuse_unless_it_fits(job: Job, runs: int) -> None:
    """Raise if these runs cannot be held at once. Where the estimate from above is too large, the compiler is asked."""
    setup, size, dim = job.setup.with_every_limit(), job.setup.batch_size, job.setup.space.box.dim
    work = 0 if job.compiled is None else _total(job.compiled.functions.program.jaxpr)
    if runs * (size * (work + 200 * dim) + 24 * dim * min(dim, 100) + _COPIES * _polish_bytes(job)) < _SMALL:
        return
    refuse_batches(setup.method, dim, runs)
    state = _first_state(job)
    held = _COPIES * runs * (_polish_bytes(job) + sum(map(_size, jax.tree.leaves(state))))
    _refuse(held, runs, size, dim)
    if job.compiled and job.compiled.mesh is None and runs * bytes_per_run(job) > _room():
        states = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((runs, *leaf.shape), leaf.dtype), state)
        step = jax.jit(jax.vmap(generation.step, (None, 0, None))).lower(setup, states, job.compiled).compile()
        _refuse(held + getattr(step.memory_analysis(), "temp_size_in_bytes", 0), runs, size, dim)


def _polish_bytes(job: Job) -> int:
    """Return the size of what a run's polish keeps from one turn to the next."""
    space = job.setup.space
    if (
        job.polish and job.polish.follows_constraints
    ):  # a Hessian and a Jacobian. On the host, the number of entries is not known yet.
        n, limits = int(space.smooth.sum()), job.compiled.limits if job.compiled else None
        return n * (n + (limits.dim if limits else n)) * space.box.low.dtype.itemsize
    return 0 if job.polish_budget is None else _POLISH_VECTORS * nbytes(space.box.low)


def _room() -> float:
    devices = usable_devices()
    return host_memory() if devices[0].platform == "cpu" else sum(device_memory(each, math.inf) for each in devices)


def _refuse(needed: int, runs: int, size: int, dim: int) -> None:
    if needed > _SMALL and needed > (room := _USABLE * _room()):
        raise TooLarge(
            f"{runs:,} run{'s' * (runs > 1)} with batches of {size:,} points and {dim:,} variables would need at least "
            f"{needed / 2**30:,.1f} GiB, more than the device has to spare: {room / 2**30:,.1f} GiB. Lower the "
            "runs, the population or the number of variables, or have the objective hold less at once"
        )


def _first_state(job: Job) -> generation.State:
    setup = job.setup.with_every_limit()
    return generation.first_state.eval_shape(setup, np.zeros(2, np.uint32), np.int32(0), job.constrained)


def nbytes(tree: Tree) -> int:
    return sum(_size(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree))


def bytes_per_run(job: Job) -> int:
    """Count the state going in and coming out, and the most that a step holds at once if the compiler fuses nothing."""
    setup, state = job.setup.with_every_limit(), _first_state(job)
    held = _COPIES * sum(map(_size, jax.tree.leaves(state)))
    if job.compiled is None:
        return 2 * held
    step = jax.make_jaxpr(generation.step)(setup, state, job.compiled.replace(mesh=None))
    if job.polish_budget is None:
        return held + _peak(step.jaxpr)
    # A gradient may keep every value of the forward pass, and L-BFGS remembers ten pairs.
    gradient = 2 * _total(job.compiled.functions.program.jaxpr) + 60 * nbytes(job.setup.space.box.low)
    if job.polish and job.polish.follows_constraints:
        slopes = slopes_of(setup.space, job.compiled, setup.maximize, True).trace(
            setup.space, job.compiled, setup.space.box.low
        )
        gradient = _peak(slopes.jaxpr.jaxpr) + (_COPIES + _SQP_TEMPORARIES) * _polish_bytes(job)
    return held + max(_peak(step.jaxpr), gradient)


def _size(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _total(jaxpr: Any) -> int:
    """Return the bytes of every value that is computed, in every turn of a scan."""
    inner = (eqn.params.get("length", 1) * sum(map(_total, inner_jaxprs(eqn))) for eqn in jaxpr.eqns)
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
        peak = max(peak, held + max(map(_peak, inner_jaxprs(eqn)), default=0))
        alive.difference_update(eqn.outvars)
        held -= sum(_size(var.aval) for var in eqn.outvars)
    return peak
