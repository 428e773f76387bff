"""The two ways to drive the loop: whole, inside a JAX transformation, or in chunks from Python."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxswarm.backend.platform import QUICK_COMPILE
from jaxswarm.run import loop
from jaxswarm.run.checkpoints import Checkpoints
from jaxswarm.run.generation import State
from jaxswarm.run.host_workers import HostWorkers
from jaxswarm.run.objective import Objective
from jaxswarm.run.pacing import chunk_seconds, steps_within
from jaxswarm.run.polish import polished
from jaxswarm.run.polish_chunks import PolishChunks
from jaxswarm.run.progress import progress_bar
from jaxswarm.run.recording import Recording
from jaxswarm.run.result import Result, result_of
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Status, Tally
from jaxswarm.run.workers import Workers, is_light

_results = jax.jit(jax.vmap(result_of, (None, 0)))
# Only the outermost `jit` may give options, so these serve the chunked driver alone.
_quick_results = jax.jit(_results, compiler_options=QUICK_COMPILE)
quick_start = jax.jit(loop.start, static_argnames="constrained", compiler_options=QUICK_COMPILE)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0))
def _polished_results(setup: Setup, objective: Objective, budget: Any, tally: Tally, key: jax.Array) -> Result:
    tally, gradients = polished(setup, objective, budget, tally, key)
    return result_of(setup, tally).replace(njev=gradients)


def results_of(setup: Setup, objective: Any, polish_within: Any, tallies: Tally, keys: jax.Array) -> Result:
    """The results of a batch of runs, after their polish if there is one."""
    if polish_within is None:
        return _results(setup, tallies)
    return _polished_results(setup, objective, polish_within, tallies, keys)


class Job(NamedTuple):
    setup: Setup
    objective: Any  # None if it runs outside JAX
    seed: Any
    runs: int | None  # None is one run, whose result has no axis of runs
    constrained: bool
    recording: Recording
    polish_within: Any  # the evaluations that the run and its polish may take, or None for no polish

    @property
    def size(self) -> int:
        return self.runs or 1

    def start(self, start: Any = loop.start) -> State:
        return start(self.setup, self.seed, np.arange(self.size, dtype=np.int32), self.constrained)

    def shaped(self, result: Result) -> Result:
        return result if self.runs else jax.tree.map(lambda leaf: leaf[0], result)


class Watch(NamedTuple):
    """What needs Python between generations."""

    deadline: float = math.inf  # on the clock of time.monotonic
    callback: Callable[[Result], Any] | None = None
    progress: bool | None = None
    checkpoints: Checkpoints | None = None


def run_whole(job: Job) -> Result:
    """One traceable loop."""
    states, log = loop.advance(job.setup, job.objective, job.start(), None, job.recording)
    result = results_of(job.setup, job.objective, job.polish_within, states.tally, states.key)
    return job.shaped(result.replace(history=job.recording.history(job.setup, log, result)))


class ChunkedRun:
    """Compiled chunks, between which Python is in charge. The result does not depend on their lengths."""

    def __init__(self, job: Job, workers: Workers | HostWorkers, watch: Watch) -> None:
        self._job, self._workers, self._watch = job, workers, watch
        shapes = job.recording.shapes(job.setup, job.size, job.recording.rows)
        self._log = {name: np.zeros(like.shape, like.dtype) for name, like in shapes.items()}
        states = jax.device_get(job.start(quick_start))
        self._chunk_seconds = chunk_seconds(states)
        self._states: Any = workers.place(watch.checkpoints.resume(states, self._log) if watch.checkpoints else states)
        self._polish = None
        self._polished: tuple[Tally, np.ndarray] | None = None  # the tallies so far, and the numbers of gradients
        if job.polish_within is not None:  # it compiles here, while the workers' loop does on another thread
            light = is_light(job.setup, job.objective, job.size)
            self._polish = PolishChunks(job.setup, job.objective, job.polish_within, states.tally, states.key, light)

    def run(self) -> Result:
        try:
            status = self._advance_until_stopped()
            self._save()
            if self._polish and status == Status.RUNNING:
                status = self._polish_until_stopped(self._polish)
            return self._result(self._tallies(), status)
        except BaseException as error:
            with contextlib.suppress(OSError):  # it must not cost the result, nor hide the first error
                self._save()
            tallies = self._workers.salvage(self._tallies())
            if not tallies.nfev.any():
                raise
            # A run that had stopped may still have lacked its polish.
            unpolished = self._job.polish_within is not None
            tallies = tallies._replace(status=0 * tallies.status) if unpolished else tallies
            result = self._result(tallies, Status.INTERRUPTED)
            if isinstance(error, KeyboardInterrupt):
                return result
            vars(error)["result"] = result
            error.add_note("jaxswarm: the best point so far is in this error's `result`.")
            raise

    def _advance_until_stopped(self) -> Status:
        """Returns the status of any run that its own rules have not stopped."""
        watch, setup, tallies, steps = self._watch, self._job.setup, self._tallies(), 1
        total, taken = setup.limits.most_batches(setup.batch_size), int(tallies.batches.max())
        with progress_bar(watch.progress, total=total, initial=taken, unit=" batches") as bar:
            while (tallies.status == Status.RUNNING).any():
                began = time.monotonic()
                states, log = self._workers.advance(self._states, steps)
                for name, rows in log.items():
                    self._log[name][:, taken : taken + steps] = rows[:, : min(steps, self._job.recording.rows - taken)]
                self._states = states  # only now, so that Ctrl-C never finds the log behind the states
                tallies, now = self._tallies(), time.monotonic()
                advanced, taken = int(tallies.batches.max()) - taken, int(tallies.batches.max())

                bar.set_postfix(best=setup.signed(np.fmin.reduce(tallies.best.fitness.value)), refresh=False)
                bar.update(advanced)
                if watch.checkpoints and watch.checkpoints.due:
                    self._save()
                stopped = watch.callback and self._callback_stops(watch.callback, tallies)
                late = time.monotonic() >= watch.deadline
                status = Status.CALLBACK if stopped else Status.MAX_TIME if late else Status.RUNNING
                steps = 1 if watch.callback else min(self._affordable(steps, began, now), self._workers.longest)
                status, steps = self._workers.agreed(status, steps)
                if status != Status.RUNNING:
                    return status
        return Status.RUNNING

    def _polish_until_stopped(self, polish: PolishChunks) -> Status:
        searched, status, steps = self._tallies(), Status.RUNNING, 1
        while status == Status.RUNNING:
            began = time.monotonic()
            self._polished = polish.advance(searched, steps)
            if not (self._polished[0].status == Status.RUNNING).any():
                break
            now = time.monotonic()
            status = Status.MAX_TIME if now >= self._watch.deadline else Status.RUNNING
            status, steps = self._workers.agreed(status, self._affordable(steps, began, now))
        return status

    def _affordable(self, steps: int, began: float, now: float) -> int:
        """The length of the next chunk, after one of `steps`."""
        return steps_within(min(self._chunk_seconds, self._watch.deadline - now), steps, now - began)

    def _callback_stops(self, callback: Callable[[Result], Any], tallies: Tally) -> bool:
        try:
            answer = callback(self._result(tallies, Status.RUNNING, history=False))
        except StopIteration:
            return True
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(np.all(answer))

    def _tallies(self) -> Tally:
        return self._workers.gather(self._states, lambda states: states.tally)

    def _save(self) -> None:
        if self._watch.checkpoints and self._tallies().batches.any():
            self._watch.checkpoints.save(self._workers.gather(self._states), self._log)

    def _result(self, tallies: Tally, status: Status, history: bool = True) -> Result:
        job = self._job
        tallies, gradients = self._polished or (tallies, np.zeros_like(tallies.nfev))
        ended = np.where(tallies.status == Status.RUNNING, np.int32(status), tallies.status)
        result = jax.device_get(_quick_results(job.setup, tallies._replace(status=ended))).replace(njev=gradients)  # type: ignore[arg-type]
        if history and tallies.batches.all():
            result = result.replace(history=job.recording.history(job.setup, self._log, result))
        return self._workers.delivered(job.shaped(result))
