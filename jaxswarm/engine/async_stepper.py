"""Keep every worker of an executor busy: the stepper of `js.host(..., asynchronous=True)`."""

import time
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxswarm.engine.generation import State
from jaxswarm.engine.host.ledger import POLISH, Books
from jaxswarm.engine.host.pipeline import Pipeline, Ticket
from jaxswarm.engine.host_stepper import MOST_IDLE, log_row
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.steppers import Stepper
from jaxswarm.engine.stopping import Limits, Status, Tally
from jaxswarm.formats.journal import Record
from jaxswarm.objective.functions import Host
from jaxswarm.objective.host import Course, Outcome
from jaxswarm.objective.workers import OutOfTime, call_here
from jaxswarm.types import Tree

_NO_KEY = np.zeros((1, 2), np.uint32)


class AsyncStepper(Stepper):
    """Advances one run by as many finished calls as the method has rows, while later calls are under way.

    Those are the batches that the log, the callback, `max_generations` and `patience` count. A checkpoint holds the
    first states and every record, from which the run is played again. What the driver holds is only the tally.
    """

    def __init__(self, setup: Setup, books: Books, recording: Recording) -> None:
        self._books, self._ledger, self._workers = books, books.ledgers[0], books.evaluator.workers
        self._host, self._fields = cast(Host, books.evaluator.objective.fun), recording.fields
        self._limits, self._size = setup.limits, setup.batch_size
        self._budget = cast(int, setup.limits.most_evaluations(setup.sizes))
        budget = np.asarray(self._budget, np.result_type(*(each for each in setup.limits[:2] if each is not None)))
        self._setup = setup.replace(limits=Limits(None, budget, None, None))
        self._under_way = self._barred = self._stall = 0  # the last two in a row
        self._batch: list[Record] = []
        self._end = Status.RUNNING  # why no further call is to start

    def place(self, states: State) -> Tally:
        self._first, self._pipeline = states, Pipeline(self._setup, states, self._books)
        return self._tallies(0)

    def advance(self, placed: Tally, steps: int) -> tuple[Tally, Rows]:
        before = self._ledger.best
        while self._is_restoring and len(self._batch) < self._size:
            record = self._books.waiting.pop(0)
            self._pipeline.claim(ticket := self._pipeline.ticket(*record[1:4]))
            self._note(self._pipeline.hear(ticket, record.outcome))
        while len(self._batch) < self._size and (self._fill() or self._under_way):
            try:
                ended = self._workers.take(self._has_room)
            except OutOfTime:
                self.settle(wait=False)
                raise
            if ended is not None:
                (ticket, course), output = ended
                self._go_on(ticket, course, output)
        self._stall = self._stall + 1 if self._ledger.best is before else 0
        if self._limits.patience is not None and self._stall >= self._limits.patience:
            self._end = self._end or Status.PATIENCE
        placed = self._tallies(int(placed.batches[0]) + 1)
        rows, self._batch = self._rows(placed), []
        return placed, rows

    def settle(self, wait: bool) -> bool:
        """End the search with the calls under way, or without `wait` with those that are over. Tell if it had any."""
        self._end = self._end or Status.INTERRUPTED
        for (ticket, course), output in self._workers.drain(wait):
            self._go_on(ticket, course, output, further=False)
        self._under_way = 0
        return bool(self._batch)

    def gather(self, placed: Tally, part: Callable[[State], Tree] = lambda states: states) -> Tree:
        return part(self._first)

    def tallies(self, placed: Tally) -> Tally:
        return placed

    def salvage(self, placed: Tally) -> tuple[Tally, Rows] | None:
        if not self._batch:
            return None
        tallies = self._books.entered(placed)
        rows, self._batch = self._rows(tallies), []
        return tallies, rows

    @property
    def _is_restoring(self) -> bool:
        return bool(self._books.waiting) and self._books.waiting[0].batch < POLISH

    def _stop(self) -> Status:
        """Return why no further call is to start, if none is."""
        if verdict := self._books.verdict(0):
            return verdict
        if self._pipeline.tallies.status[0] == Status.CONVERGED:
            self._end = self._end or Status.CONVERGED
        if self._ledger.calls + self._under_way >= self._budget:
            by_evaluations = self._limits.max_evaluations == self._budget
            return Status.MAX_EVALUATIONS if by_evaluations else Status.MAX_GENERATIONS
        if self._ledger.calls and time.monotonic() >= self._workers.deadline:
            return Status.MAX_TIME
        return Status.STALLED if self._barred > MOST_IDLE * self._size else self._end

    def _has_room(self) -> bool:
        return not self._stop() and self._workers.has_room(self._host, self._size, self._under_way)

    def _fill(self) -> bool:
        """Start a point for each free worker. Tell whether there will be more to start."""
        while self._has_room():
            if (ticket := self._pipeline.propose()) is None:
                self._end = self._end if self._under_way else Status.STALLED
                return False
            self._under_way += 1
            self._go_on(ticket, self._books.evaluator.course(_NO_KEY, self._point(ticket)), None)
        return not self._stop()

    def _go_on(self, ticket: Ticket, course: Course, output: Any, further: bool = True) -> None:
        """Give a point's evaluation the output that it waits for, and start its next call or enter its outcome."""
        try:
            host, inputs = course.send(output)
            while further and host.executor is None:
                host, inputs = course.send(call_here(host, inputs))
        except StopIteration as end:
            self._finish(ticket, end.value)
        else:
            if further:
                self._workers.submit((ticket, course), host, inputs)

    def _finish(self, ticket: Ticket, outcome: Outcome) -> None:
        if self._books.write:
            self._books.write(Record(0, *ticket[:3], outcome))
        self._under_way -= 1
        self._note(self._pipeline.hear(ticket, outcome))
        if not outcome.barred:
            self._books.evaluator.review(_NO_KEY, self._point(ticket), {0: outcome})

    def _point(self, ticket: Ticket) -> Tree:
        return self._setup.space.decode_in_numpy(ticket.x[None])

    def _note(self, record: Record) -> None:
        self._barred = self._barred + 1 if record.outcome.barred else 0
        if not record.outcome.barred:
            self._batch.append(record)

    def _tallies(self, batches: int) -> Tally:
        tallies = self._books.entered(self._pipeline.tallies)
        is_busy = self._under_way or self._is_restoring
        status: Any = np.array([Status.RUNNING if is_busy else self._stop()], tallies.status.dtype)
        return tallies._replace(status=status, batches=0 * tallies.batches + batches)

    def _rows(self, tallies: Tally) -> Rows:
        x, values = np.tile(tallies.best.x, (1, self._size, 1)), np.full((1, self._size), np.nan)
        for row, record in enumerate(self._batch[: self._size]):
            x[0, row], values[0, row] = record.x, record.outcome.value
        return log_row(self._fields, self._setup.signed, tallies, x, values)
