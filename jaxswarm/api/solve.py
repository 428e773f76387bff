"""Carry out a call of `minimize`, `maximize` or `pareto`: build its job, run it, and return the result."""

import contextlib
import dataclasses
import math
import time
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.api.call import Call, with_history
from jaxswarm.api.chunked_run import ChunkedRun
from jaxswarm.api.front import Front, fronts_of
from jaxswarm.api.host_run import HostRun, refuse_unless_asynchrony_suits
from jaxswarm.api.result import Result, traceable_results
from jaxswarm.api.resuming import Settled, settled_by
from jaxswarm.core import draws
from jaxswarm.core.checks import engine_settings, known_name, nans_allowed, positive_number, whole_number
from jaxswarm.core.pytree import is_traced
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.compiled.memory import refuse_batches, refuse_unless_it_fits
from jaxswarm.engine.job import SHARDS, Job, build_job
from jaxswarm.engine.polish import polish_whole
from jaxswarm.engine.progress import progress_bar
from jaxswarm.engine.recording import Recording, plan_recording
from jaxswarm.engine.stopping import Limits
from jaxswarm.formats.checkpoints import Checkpoints
from jaxswarm.methods.registry import as_method
from jaxswarm.objective.constraints import read_constraints
from jaxswarm.objective.evaluator import CompiledEvaluator, make_evaluator
from jaxswarm.objective.functions import Objective, as_args, host, own_constraints
from jaxswarm.space.space import Space
from jaxswarm.types import Array


def solve(call: Call, maximize: bool) -> Result | Front:
    """Check a call and run it: as one loop under a transformation, and otherwise in chunks."""
    try:
        with engine_settings():
            return _solve(call, maximize)
    except dataclasses.FrozenInstanceError as error:
        first = _first_frozen(error)
    raise first


def _first_frozen(error: BaseException) -> BaseException:
    """Return the user's own exception, if it is a frozen dataclass. Every `contextlib` manager trips over one."""
    cause: BaseException | None = error
    while isinstance(cause, dataclasses.FrozenInstanceError):
        cause = cause.__context__
    return cause if isinstance(cause, BaseException) and dataclasses.is_dataclass(cause) else error


def _solve(call: Call, maximize: bool) -> Result | Front:
    deadline = math.inf if call.max_time is None else time.monotonic() + positive_number("max_time", call.max_time)
    if call.callback is not None and not callable(call.callback):
        raise TypeError(f"callback must be a function of the result so far, not {call.callback!r}")
    constraints = read_constraints(own_constraints(call.fun) if call.constraints is None else call.constraints)
    objective = Objective(call.fun, constraints, as_args(call.args), several=call.size is not None)
    if call.known is not None and not objective.on_host:
        objective = objective._replace(fun=host(call.fun))
    settled = Settled(as_method(call.method))
    checkpoints = None if call.checkpoint is None else Checkpoints(call.checkpoint)
    if checkpoints:
        settled = settled_by(checkpoints, call, objective)
    runs = 1 if call.runs is None else whole_number("runs", call.runs, 1)
    call = call._replace(
        method=settled.method, objectives=settled.objectives if call.objectives is None else call.objectives
    )
    call = call._replace(**settled.arguments)
    if objective.on_host:
        refuse_unless_asynchrony_suits(objective, runs)
    job, seed = _job(call, settled, objective, maximize, runs), draws.seed_words(call.seed)
    recording = plan_recording(call.record, job.setup, runs)

    # Under `jit` even a constant becomes a tracer, which shows a transformation that no input does.
    if is_traced((job, seed, objective.args, jax.device_put(np.int32(0)))):
        _refuse_python(call, objective)
        return call.shaped(_run_whole(job, seed, runs, recording))
    refuse_unless_it_fits(job, runs)
    # The loop cannot run uncompiled. js.host is the way to debug an objective.
    with nans_allowed(), jax.disable_jit(False), checkpoints.claimed() if checkpoints else contextlib.nullcontext():
        total = job.setup.limits.most_batches(job.setup.sizes)
        with progress_bar(call.progress, total=total, unit=" batches") as bar:
            return (HostRun if objective.on_host else ChunkedRun)(
                call, objective, job, seed, recording, checkpoints, deadline
            ).run(bar)


def _job(call: Call, settled: Settled, objective: Objective, maximize: bool, runs: int) -> Job:
    method = settled.method
    savable, devices = call.checkpoint is not None, []
    if known_name("shard", call.shard, SHARDS) == "evaluations":
        if objective.on_host:
            raise TypeError('shard="evaluations" needs a compiled objective. Give js.host an executor instead')
        if savable and jax.process_count() > 1:
            raise ValueError('shard="evaluations" over several processes cannot take a checkpoint')
        devices = jax.devices()
    space = Space(call.bounds, objective.on_host, x0=call.x0, spread=call.spread, init_bounds=call.init_bounds)
    if plain := not is_traced(jax.device_put(np.int32(0))):  # under `jit`, the program may be meant for another device
        refuse_batches(method, space.box.dim, runs)
    limits = Limits(call.max_generations, call.max_evaluations, call.target, call.patience)
    options = {"x0": call.x0, "init_bounds": call.init_bounds, "maximize": maximize, "polish": call.polish}
    options |= {"size": call.size, "objectives": call.objectives}
    evaluator = make_evaluator(objective, space, devices)
    alone = plain and call.runs is None and isinstance(evaluator, CompiledEvaluator)
    wide = alone and not is_traced((call.seed, call.args, space)) and loop.suits_wide_batch(cast(Any, evaluator))
    wide = wide if settled.wide is None else settled.wide
    return build_job(method, space, limits, evaluator, **options, savable=savable, wide=wide)


def _refuse_python(call: Call, objective: Objective) -> None:
    asked = {name: getattr(call, name) is not None for name in ("max_time", "callback", "checkpoint", "known")}
    asked["keep_feasible"] = objective.guarded
    for name, is_asked in (asked | {"progress": call.progress, "js.host": objective.on_host}).items():
        if is_asked:
            raise TypeError(
                f"{name} needs Python between generations, so it cannot be used under jit or vmap. "
                f"Call {'pareto' if objective.several else 'minimize'} plainly, with runs= for a batch"
            )


def _run_whole(job: Job, seed: Array, runs: int, recording: Recording) -> Result | Front:
    setup, evaluator = job.setup, cast(CompiledEvaluator, job.evaluator)
    states = loop.start(setup, seed, np.arange(runs, dtype=np.int32), job.constrained)
    states, log = loop.advance(setup, evaluator, states, None, recording)
    if setup.front_shape:
        return with_history(fronts_of(setup, states.tally), job, log, states.tally.nit)
    tallies, gradients = states.tally, jnp.zeros_like(states.tally.nfev)
    if job.polish_budget is not None:
        tallies, gradients = polish_whole(setup.after_search(), evaluator, job.polish_budget, tallies, states.key)
    result = traceable_results(setup.after_search(), tallies).replace(njev=gradients)
    return with_history(result, job, log, result.nit)
