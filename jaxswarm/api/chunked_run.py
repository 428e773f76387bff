"""A plain call, which Python drives in chunks."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxswarm.api.call import Call, with_history
from jaxswarm.api.front import Front, fronts_of
from jaxswarm.api.result import Result, results_of
from jaxswarm.api.resuming import resume
from jaxswarm.core.checks import add_note
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.driver import Driver
from jaxswarm.engine.generation import State
from jaxswarm.engine.host_polish import HostPolish
from jaxswarm.engine.job import Job
from jaxswarm.engine.linked_stepper import LinkedStepper, plain_stepper
from jaxswarm.engine.pareto_archive import valid_rows
from jaxswarm.engine.polish import ChunkedPolish
from jaxswarm.engine.recording import Log, Recording
from jaxswarm.engine.steppers import Stepper
from jaxswarm.engine.stopping import Status
from jaxswarm.formats.checkpoints import Checkpoints
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.objective.functions import Objective
from jaxswarm.types import Array

_RAISED_INSIDE = (
    "if the objective raised this, have it return NaN where it fails, and the search will go on. With diffrax or "
    "optimistix, pass throw=False and check the solution's `result`."
)


class ChunkedRun:
    """Shows progress, saves checkpoints and calls back, between the driver's chunks. The objective is compiled.

    `HostRun` is the same for an objective outside JAX.
    """

    def __init__(
        self,
        call: Call,
        objective: Objective,
        job: Job,
        seed: Array,
        recording: Recording,
        checkpoints: Checkpoints | None,
        deadline: float,
    ) -> None:
        self._call, self._checkpoints, self._recording = call, checkpoints, recording
        self._note: str | None = None
        self._runs = 1 if call.runs is None else int(call.runs)
        self._job = job = self._prepare(job, deadline)
        self._log = Log(recording, job.setup, self._runs)
        indices = np.arange(self._runs, dtype=np.int32)
        states = loop.quick_start(job.setup.with_every_limit().in_coordinates(), seed, indices, job.constrained)
        if checkpoints or objective.on_host:
            states = jax.device_get(states)
        if checkpoints:
            states = self._resume(checkpoints, objective, states, seed)
        self._stepper = self._make_stepper()
        self._driver = Driver(self._stepper, states, self._log, deadline)
        self._polish: ChunkedPolish | HostPolish | None = None
        if job.polish_budget is not None:  # it compiles here, while the loop does on another thread
            self._polish = self._make_polish(job.polish_budget, jax.device_get(states.key))

    def _prepare(self, job: Job, deadline: float) -> Job:
        """Set up what the first states depend on, and return the job that is to be run."""
        return job

    def _make_stepper(self) -> Stepper:
        evaluator, saves = cast(CompiledEvaluator, self._job.evaluator), self._checkpoints is not None
        return plain_stepper(self._job.setup, evaluator, self._runs, self._recording, self._call.may_stop, saves)

    def _make_polish(self, budget: Array, keys: Array) -> ChunkedPolish | HostPolish:
        setup, evaluator = self._job.setup, cast(CompiledEvaluator, self._job.evaluator)
        ways = loop.is_light(setup, evaluator, self._runs), isinstance(self._stepper, LinkedStepper)
        return ChunkedPolish(setup, evaluator, budget, self._driver.tallies, keys, *ways)

    def run(self, bar: Any) -> Result | Front:
        """Search and polish. Ctrl-C gives the result so far, and any other error carries it."""
        driver = self._driver
        try:
            return self._result(self._finish(self._search(bar)))
        except BaseException as error:
            self._wind_up(error)
            with contextlib.suppress(OSError):  # it must not cost the result, nor hide the first error
                self._save()
            driver.salvage()
            if not driver.tallies.nfev.any():
                raise
            if self._polish and not driver.gradients.any():  # a run that had stopped still lacks its polish
                driver.tallies = driver.tallies._replace(status=0 * driver.tallies.status)
            result = self._result(Status.INTERRUPTED)
            if isinstance(error, KeyboardInterrupt):
                return result
            vars(error)["result"] = result
            add_note(error, f"the {'front' if self._call.size else 'best point'} so far is in this error's `result`.")
            raise

    def _finish(self, status: Status) -> Status:
        """Save a search that has ended with this status, and polish it unless it was cut short."""
        self._save()
        return self._driver.polish(self._polish) if self._polish and status == Status.RUNNING else status

    def _wind_up(self, error: BaseException) -> None:
        """Do what must come before the last save, after an error."""
        if isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "allback" in str(error):
            add_note(error, _RAISED_INSIDE)

    def _resume(
        self, checkpoints: Checkpoints, objective: Objective, states: State, seed: Array, known: Any = None
    ) -> State:
        states, self._note = resume(checkpoints, self._call, objective, self._job, seed, states, self._log, known)
        return states

    def _search(self, bar: Any) -> Status:
        call, driver, setup = self._call, self._driver, self._job.setup
        bar.n = bar.initial = int(driver.tallies.batches.max())

        def between() -> Status:
            if not bar.disable:
                fitness = driver.tallies.best.fitness
                if setup.front_shape:
                    bar.set_postfix(valid=int(valid_rows(fitness).sum(axis=1).max()), refresh=False)
                else:
                    bar.set_postfix(best=setup.signed(np.fmin.reduce(fitness.value)), refresh=False)
                bar.update(int(driver.tallies.batches.max()) - bar.n)
            if self._checkpoints and self._checkpoints.due:
                self._save()
            return Status.CALLBACK if call.callback and self._callback_stops(call.callback) else Status.RUNNING

        return driver.search(between, stepwise=call.callback is not None)

    def _callback_stops(self, callback: Callable[[Any], Any]) -> bool:
        try:
            answer = callback(self._result(Status.RUNNING, whole=False))
        except StopIteration:
            return True
        is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_boolean and bool(np.all(answer))

    def _save(self) -> None:
        """Save any checkpoint, unless nothing has been evaluated."""
        if self._checkpoints and self._driver.tallies.batches.any():
            self._checkpoints.save(self._driver.states, self._log.rows)

    def _result(self, status: Status, whole: bool = True) -> Result | Front:
        """Return the result so far, with `status` for each run that its own rules have not stopped."""
        setup, driver = self._job.setup, self._driver
        ended: Any = np.where(driver.tallies.status == Status.RUNNING, np.int32(status), driver.tallies.status)
        tallies = driver.tallies._replace(status=ended)
        result = fronts_of(setup, tallies) if setup.front_shape else results_of(setup, tallies, driver.gradients)
        result = result.replace(_note=self._note)
        return self._returned(with_history(result, self._job, self._log.rows, driver.last_rows) if whole else result)

    def _returned(self, result: Result | Front) -> Result | Front:
        """Return the result of all runs as the user gets it."""
        return jax.device_put(self._call.shaped(result))
