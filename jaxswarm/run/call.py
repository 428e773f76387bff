"""Check a call of `minimize` or `maximize`, turn it into a job, and pick the driver."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxswarm.core import draws
from jaxswarm.core.checks import known_name, nans_allowed, positive_number, whole_number
from jaxswarm.core.method import Method
from jaxswarm.core.pytree import is_traced
from jaxswarm.run.checkpoints import Checkpoints
from jaxswarm.run.constraints import Constraint, read_constraints
from jaxswarm.run.drivers import ChunkedRun, Job, Watch, run_whole
from jaxswarm.run.host_workers import HostWorkers
from jaxswarm.run.identity import bound_arguments, function_name
from jaxswarm.run.objective import as_args, is_noisy, own_constraints, runs_on_host, stage_objective
from jaxswarm.run.polish import plan_polish
from jaxswarm.run.recording import plan_recording
from jaxswarm.run.result import Result
from jaxswarm.run.setup import build_setup
from jaxswarm.run.stopping import Limits
from jaxswarm.run.storage import PathLike
from jaxswarm.run.witness import constraint_witness
from jaxswarm.run.workers import SHARDS, Workers


class Call(NamedTuple):
    """The arguments, as `minimize` documents them."""

    fun: Any
    bounds: Any
    method: str | Method
    seed: Any
    args: Any
    runs: int | None
    max_generations: int | None
    max_evaluations: int | None
    target: ArrayLike | None
    patience: int | None
    max_time: float | None
    callback: Callable[[Result], Any] | None
    x0: Any
    init_bounds: Any
    constraints: Any
    polish: bool | None
    record: str | None
    progress: bool | None
    checkpoint: PathLike | None
    shard: str


def solve(call: Call, maximize: bool) -> Result:
    deadline = math.inf if call.max_time is None else time.monotonic() + positive_number("max_time", call.max_time)
    if call.callback is not None and not callable(call.callback):
        raise TypeError(f"callback must be a function of the result so far, not {call.callback!r}")
    call = call._replace(args=as_args(call.args))
    rules = read_constraints(own_constraints(call.fun) if call.constraints is None else call.constraints)
    job = _job(call, rules, maximize)
    # Under `jit` even a constant becomes a tracer, which shows a transformation that no input does.
    if is_traced((job, call.args, jax.device_put(np.int32(0)))):
        _refuse_python(call, job)
        return run_whole(job)

    workers = (
        HostWorkers(job.setup, call.fun, rules, call.args, job.recording)
        if job.objective is None
        else Workers(job.setup, job.objective, job.size, job.recording)
    )
    watch = Watch(deadline, call.callback, call.progress, _checkpoints(call, rules, job, workers.probe))
    # The loop cannot run uncompiled. js.host is the way to debug an objective.
    with nans_allowed(), jax.disable_jit(False):
        return ChunkedRun(job, workers, watch).run()


def _job(call: Call, rules: tuple[Constraint, ...], maximize: bool) -> Job:
    on_host, savable = runs_on_host(call.fun, rules), call.checkpoint is not None
    limits = Limits(call.max_generations, call.max_evaluations, call.target, call.patience)
    options = {"x0": call.x0, "init_bounds": call.init_bounds, "maximize": maximize}
    setup = build_setup(call.method, call.bounds, limits, **options, on_host=on_host, savable=savable)
    runs = None if call.runs is None else whole_number("runs", call.runs, 1)
    objective = None if on_host else stage_objective(call.fun, rules, call.args, setup.point_like())
    if known_name("shard", call.shard, SHARDS) == "evaluations":
        if objective is None:
            raise TypeError('shard="evaluations" needs a compiled objective. Give js.host an executor instead')
        if savable and jax.process_count() > 1:
            raise ValueError('shard="evaluations" over several processes cannot take a checkpoint')
        objective = objective.over(jax.devices())
    setup, polish_within = plan_polish(call.polish, setup, None if is_noisy(call.fun) else objective)
    recording = plan_recording(call.record, setup, runs or 1)
    return Job(setup, objective, draws.seed_words(call.seed), runs, bool(rules), recording, polish_within)


def _refuse_python(call: Call, job: Job) -> None:
    needs = [name for name in ("max_time", "callback", "checkpoint") if getattr(call, name) is not None]
    for name in needs + ["progress"] * bool(call.progress) + ["js.host"] * (job.objective is None):
        raise TypeError(
            f"{name} needs Python between generations, so it cannot be used under jit or vmap. "
            "Call minimize plainly, with runs= for a batch"
        )


def _checkpoints(call: Call, rules: tuple[Constraint, ...], job: Job, probe: Callable[..., Any]) -> Checkpoints | None:
    if call.checkpoint is None:
        return None
    facts = {"seed": job.seed, "runs": job.size, "args": call.args, "record": job.recording.kind}
    facts |= {"constraints": [(rule.low, rule.high) for rule in rules], "polish": job.polish_within is not None}
    facts["the arguments of the partial function"] = bound_arguments(call.fun)
    outside = job.objective is None or job.objective.staged.has_effects
    name = function_name(call.fun) if outside else None
    witness = None if outside else constraint_witness(job.setup, rules, call.args)
    return Checkpoints(call.checkpoint, facts, None if is_noisy(call.fun) else probe, name, witness)
