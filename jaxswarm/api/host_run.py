"""A plain call whose objective runs outside JAX."""

import contextlib
import math
from typing import Any, cast

import numpy as np

from jaxswarm.api.chunked_run import ChunkedRun
from jaxswarm.api.front import Front
from jaxswarm.api.known import Known, read_known
from jaxswarm.api.result import Calls, Result, with_objects
from jaxswarm.core.fitness import Fitness
from jaxswarm.engine.async_stepper import AsyncStepper
from jaxswarm.engine.generation import State
from jaxswarm.engine.host.ledger import KNOWN, Books, with_starts
from jaxswarm.engine.host_polish import HostPolish
from jaxswarm.engine.host_stepper import SplitStepper
from jaxswarm.engine.job import Job
from jaxswarm.engine.steppers import Stepper
from jaxswarm.engine.stopping import Status
from jaxswarm.formats.checkpoints import Checkpoints
from jaxswarm.formats.journal import Record
from jaxswarm.objective.functions import Host, Objective
from jaxswarm.objective.host import HostEvaluator, is_worth_waiting, widened
from jaxswarm.space.space import Space
from jaxswarm.types import Array


def refuse_unless_asynchrony_suits(objective: Objective, runs: int) -> None:
    """Raise if `asynchronous` is asked for where it cannot serve."""
    if not objective.asynchronous:
        if any(isinstance(each.function, Host) and each.function.asynchronous for each in objective.constraints):
            raise ValueError("a constraint can be asynchronous only if the objective is")
    elif objective.several:
        raise ValueError(
            "asynchronous cannot serve several objectives. Leave it out, and each batch shares the workers"
        )
    elif objective.noisy:
        raise ValueError("asynchronous cannot serve a noisy objective, whose answer is checked in whole batches")
    elif runs > 1:
        raise ValueError("asynchronous takes one run at a time. Leave it out, and the runs' batches share the workers")


class HostRun(ChunkedRun):
    """Keeps books of the objective's calls, saves each as it ends, and adds what the books know to the result."""

    def _prepare(self, job: Job, deadline: float) -> Job:
        """Open the books, and put the best `known` points among the job's starts."""
        evaluator, known = cast(HostEvaluator, job.evaluator), self._call.known
        evaluator.workers.deadline = deadline
        self._known = None if known is None else read_known(known, job.setup.space)
        records = _records(self._known, evaluator, job.setup.space) if self._known else []
        job = job._replace(setup=with_starts(job.setup, records))
        self._is_asynchronous, self._lists_calls = evaluator.objective.asynchronous, self._recording.kind == "swarm"
        keeps, write = self._lists_calls or self._is_asynchronous, self._write if self._checkpoints else None
        self._books = Books(job, evaluator, self._runs, keeps, records, write)
        return job

    def _make_stepper(self) -> Stepper:
        return (AsyncStepper if self._is_asynchronous else SplitStepper)(self._job.setup, self._books, self._recording)

    def _make_polish(self, budget: Array, keys: Array) -> HostPolish:
        return HostPolish(self._job.setup, self._books, budget, keys)

    def _resume(
        self, checkpoints: Checkpoints, objective: Objective, states: State, seed: Array, known: Any = None
    ) -> State:
        states = super()._resume(checkpoints, objective, states, seed, self._known and self._known[:2])
        self._books.restore(checkpoints.records, states.tally)
        return states

    def _finish(self, status: Status) -> Status:
        if isinstance(self._stepper, AsyncStepper) and self._stepper.settle(wait=True):
            self._driver.salvage()
        if self._polish and status == Status.RUNNING:
            self._save()
            status = self._driver.polish(self._polish)
        self._save(finished=status == Status.RUNNING)
        return status

    def _wind_up(self, error: BaseException) -> None:
        if isinstance(self._stepper, AsyncStepper):
            with contextlib.suppress(KeyboardInterrupt):
                self._stepper.settle(is_worth_waiting(error))

    def _save(self, at_least: bool = False, finished: bool = False) -> None:
        """Save any checkpoint, unless nothing has been evaluated. `at_least` one evaluation is on its way."""
        if self._checkpoints and (at_least or self._driver.tallies.batches.any() or self._checkpoints.is_begun):
            states = self._driver.states
            records = self._books.stored(np.asarray(states.tally.batches))
            self._checkpoints.save(states, self._log.rows, records, finished)

    def _write(self, record: Record) -> None:
        (value, violation, *_), fitness = record.outcome, None
        if not self._job.setup.front_shape:
            with np.errstate(over="ignore"):
                numbers = np.array([self._job.setup.signed(value), violation], record.x.dtype)
            fitness = Fitness(numbers[0], numbers[1] if self._job.constrained else None)
        cast(Checkpoints, self._checkpoints).add(record, fitness, lambda: self._save(at_least=True))

    def _returned(self, result: Result | Front) -> Result | Front:
        """The result comes in the form in which the objective got its points."""
        return with_objects(self._call.shaped(self._completed(result)), self._job.setup.space)

    def _completed(self, result: Result | Front) -> Result | Front:
        """Return the result of all runs in 64 bits, with their failures and any list of their calls."""
        ledgers = self._books.ledgers
        if errors := [ledger.first_error for ledger in ledgers if ledger.first_error]:
            result = result.replace(_failures=np.array([each.failures for each in ledgers]), _first_error=errors[0])
        if isinstance(result, Front):
            return widened(result)
        if self._lists_calls and result.history is not None and not self._is_in_history(result):
            result = result.replace(_calls=self._calls())
        # Values that differ only past float32's digits are not all equal.
        varied = np.array([ledger.has_varied for ledger in ledgers])
        limited = result._float32_limited & np.isfinite(result.fun)
        result = widened(result.replace(_flat=result._flat & ~varied, _float32_limited=limited))
        if self._known and not self._books.estimates:  # a known point that is still the best keeps all its digits
            leaves = self._job.setup.space.structure.flatten_up_to(vars(result)["x"])
            for run, ledger in enumerate(ledgers):
                for place, reals in self._known.reals.items() if ledger.best and ledger.best.batch == KNOWN else ():
                    leaves[place][run] = reals[ledger.best.row]  # type: ignore[union-attr]
        return result

    def _is_in_history(self, result: Result) -> bool:
        """Tell whether the first rows of the history's batches are all the calls, and all that is known of them."""
        is_cut_short = np.isin(result.status, [Status.INTERRUPTED, Status.MAX_TIME]).any()
        return not (self._job.constrained or self._books.reuses or self._is_asynchronous or is_cut_short)

    def _calls(self) -> Calls:
        made = [[each for each in ledger.records if not each.outcome.barred] for ledger in self._books.ledgers]
        box, shape = self._job.setup.space.box, (len(made), max(map(len, made)))
        x, numbers = np.tile(np.asarray(box.low), (*shape, 1)), np.full((2, *shape), math.nan)
        for run, records in enumerate(made):
            for index, record in enumerate(records):
                x[run, index], numbers[:, run, index] = record.x, record.outcome[:2]
        return Calls(self._job.setup.space.decode_in_numpy(x), *numbers)


def _records(known: Known, evaluator: HostEvaluator, space: Space) -> list[Record]:
    """Return the records of known points. Only the constraints are called, where they were given."""
    rows = range(len(known.values))
    if not rows:
        return []
    leaves = [
        known.reals.get(place, leaf)
        for place, leaf in enumerate(space.structure.flatten_up_to(space.decode_in_numpy(known.x)))
    ]
    screened = evaluator.screen(np.zeros((len(rows), 2), np.uint32), space.structure.unflatten(leaves), rows)
    outcomes = (screened[row]._replace(value=float(known.values[row]), barred=False) for row in rows)
    return [Record(0, KNOWN, row, known.x[row], outcome) for row, outcome in enumerate(outcomes)]
