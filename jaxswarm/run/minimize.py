"""One call from an objective to a result."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxswarm.core import draws
from jaxswarm.core.checks import known_name, positive_number, whole_number
from jaxswarm.core.method import Method
from jaxswarm.core.pytree import is_traced
from jaxswarm.methods.registry import DEFAULT
from jaxswarm.run.checkpoints import Checkpoints
from jaxswarm.run.constraints import read_constraints
from jaxswarm.run.drivers import ChunkedRun, Job, Watch, run_whole
from jaxswarm.run.host_workers import HostWorkers
from jaxswarm.run.identity import function_name
from jaxswarm.run.objective import as_args, is_noisy, own_constraints, runs_on_host, stage_objective
from jaxswarm.run.polish import plan_polish
from jaxswarm.run.recording import plan_recording
from jaxswarm.run.result import Result
from jaxswarm.run.setup import build_setup
from jaxswarm.run.stopping import Limits
from jaxswarm.run.storage import PathLike
from jaxswarm.run.workers import SHARDS, Workers


def minimize(
    fun: Any,
    bounds: Any,
    *,
    method: str | Method = DEFAULT,
    seed: Any = 0,
    args: Any = (),
    runs: int | None = None,
    max_generations: int | None = None,
    max_evaluations: int | None = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    x0: Any = None,
    init_bounds: Any = None,
    constraints: Any = None,
    polish: bool | None = None,
    record: str | None = "auto",
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    shard: str = "runs",
    maximize: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` within `bounds`. Ctrl-C returns the best so far.

    It works inside `jax.jit` and `jax.vmap`, though not with `max_time`, `callback`, `progress`, `checkpoint` or
    `host`, which need Python. `x` carries no gradient.

    Args:
        fun: a JAX function of one point, or one that is wrapped by `host` or `noisy`.
        bounds: `(low, high)` pairs, SciPy's `Bounds`, or any pytree of `Real`, `Integer`, `Binary` and `Choice`.
            `fun` receives that structure, and `result.x` has it.
        method: a name from `method_names()`, or a method object.
        seed: an integer or a JAX key.
        args: further arguments of `fun`. They are traced, so new data of the same shape does not recompile.
        runs: this many independent runs as one batch, spread over the cores or devices. Every field of the
            result gains a leading axis. Run i draws the same numbers however many runs there are.
        max_generations: the most generations after the first swarm.
        max_evaluations: the most evaluations; only whole batches run. With neither budget, the method's own.
        target: stop at a feasible value at least this good.
        patience: stop after this many generations without a gain.
        max_time: stop after about this many seconds, compiling included. The first batch always runs.
        callback: called with the result so far after every batch. True or `StopIteration` stops the run.
        x0: one point or several, to be evaluated in the first batch.
        init_bounds: the part of `bounds` in which the rest of the first batch is drawn.
        constraints: a function `g(x, *args)` whose entries must be <= 0, an `Equal`, SciPy's `LinearConstraint`
            or `NonlinearConstraint`, or a list of these.
        polish: finish with L-BFGS inside the bounds, on about 5% of the budget. None does so with "auto" alone,
            where JAX can differentiate `fun`. It never makes a result worse.
        record: None, "best" (the best value after each batch) or "swarm" (every point and value too). "auto"
            is "best", unless runs x batches would pass four million.
        progress: whether to show a bar. None shows one on a terminal or in a notebook, after two seconds.
        checkpoint: a file that is saved as the run goes, and resumed from if it exists.
        shard: what several devices divide among them: the "runs", or the "evaluations" of each batch, which suits
            one large swarm or a costly objective. Under `jax.distributed`, every process then makes the same call.
        maximize: look for the largest value, as `maximize` does.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    deadline = math.inf if max_time is None else time.monotonic() + positive_number("max_time", max_time)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}")
    args = as_args(args)
    rules = read_constraints(own_constraints(fun) if constraints is None else constraints)
    on_host = runs_on_host(fun, rules)
    limits = Limits(max_generations, max_evaluations, target, patience)
    options = {"x0": x0, "init_bounds": init_bounds, "maximize": maximize}
    setup = build_setup(method, bounds, limits, **options, on_host=on_host, savable=checkpoint is not None)
    runs = None if runs is None else whole_number("runs", runs, 1)
    objective = None if on_host else stage_objective(fun, rules, args, setup.point_like())
    if known_name("shard", shard, SHARDS) == "evaluations":
        if objective is None:
            raise TypeError('shard="evaluations" needs a compiled objective. Give js.host an executor instead')
        if checkpoint is not None and jax.process_count() > 1:
            raise ValueError('shard="evaluations" over several processes cannot take a checkpoint')
        objective = objective.over(jax.devices())
    setup, polish_within = plan_polish(polish, setup, None if is_noisy(fun) else objective)
    recording = plan_recording(record, setup, runs or 1)
    job = Job(setup, objective, draws.seed_words(seed), runs, bool(rules), recording, polish_within)

    # Under `jit` even a constant becomes a tracer, which shows a transformation that no input does.
    if is_traced((job, args, jax.device_put(np.int32(0)))):
        python = {"max_time": max_time, "callback": callback, "progress": progress or None, "checkpoint": checkpoint}
        needs = [name for name, value in python.items() if value is not None]
        if needs or objective is None:
            raise TypeError(
                f"{(needs or ['js.host'])[0]} needs Python between generations, so it cannot be used under jit or "
                "vmap. Call minimize plainly, with runs= for a batch"
            )
        return run_whole(job)

    workers = (
        HostWorkers(setup, fun, rules, args, recording)
        if objective is None
        else Workers(setup, objective, job.size, recording)
    )
    checkpoints = None
    if checkpoint is not None:
        facts = {"seed": job.seed, "runs": job.size, "args": args, "record": recording.kind}
        facts |= {"constraints": [(rule.low, rule.high) for rule in rules], "polish": polish_within is not None}
        outside = objective is None or objective.staged.has_effects
        name = function_name(fun) if outside else None
        checkpoints = Checkpoints(checkpoint, facts, None if is_noisy(fun) else workers.probe, name)
    # NaN is an ordinary value here, and the loop cannot run uncompiled. js.host is the way to debug an objective.
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        return ChunkedRun(job, workers, Watch(deadline, callback, progress, checkpoints)).run()


def maximize(fun: Any, bounds: Any, **options: Any) -> Result:
    """`minimize`, for the largest value. `fun`, `target` and the result all keep your sign."""
    return minimize(fun, bounds, maximize=True, **options)
