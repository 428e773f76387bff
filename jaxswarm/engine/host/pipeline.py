"""Get points from a method one at a time, while the values of earlier ones are still to come.

A method learns from whole batches. Between two of its steps, a worker that would wait gets a further point:

- Most methods learn from whatever point stands in a row. A row whose value has come moves on at once, by a trial step
  from all that is known so far. Each row queues its results, and the method steps whenever every row has one.
- The others learn only from the very points that they drew, as finite differences and evolution strategies do. They
  take their usual steps, and spare workers search about the best point (`surrogate.py`).
"""

import collections
import zlib
from typing import NamedTuple

import numpy as np

from jaxswarm.algorithms.differential.differential_evolution import DifferentialEvolution
from jaxswarm.algorithms.differential.success_history import SuccessHistory
from jaxswarm.algorithms.gaussian.ma_es import LearnedBasis
from jaxswarm.algorithms.genetic.real_coded import Breeding
from jaxswarm.algorithms.population import RandomSearch
from jaxswarm.algorithms.swarm.competitive_swarm import Competition
from jaxswarm.algorithms.swarm.particle_swarm import Swarm
from jaxswarm.algorithms.wrapper import Wrapper
from jaxswarm.core.method import Method
from jaxswarm.engine.generation import State
from jaxswarm.engine.host.ledger import Books
from jaxswarm.engine.host.program import UNKNOWN, Held, HostProgram
from jaxswarm.engine.host.surrogate import Surrogate
from jaxswarm.engine.host_stepper import PATIENCE
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Status, Tally
from jaxswarm.formats.journal import Record
from jaxswarm.objective.host import Outcome

SPARE = -1
"""The row of a point that the method did not ask for."""

_LONGEST_WAIT = 4  # batches, or rounds of all the workers, after which a step goes ahead without a slow call


class Ticket(NamedTuple):
    """A point that is to be evaluated, and where it belongs."""

    batch: int
    row: int
    x: np.ndarray  # (dim,) coordinates
    cell: bytes


class Pipeline:
    """One run, as a source of tickets that takes their outcomes in any order. It enters them in the books."""

    def __init__(self, setup: Setup, states: State, books: Books) -> None:
        self._program = HostProgram(setup, states)
        self._held = self._program.hold(states)
        self._program.compile(self._held)
        self._books, self._ledger, self._size = books, books.ledgers[0], setup.batch_size
        self._adopts, self._seed = _learns_from_any_point(setup.method), np.asarray(states.key)[0].tolist()
        self._start, self._signed, self._surrogate = setup.start, setup.signed, Surrogate(setup)
        for record in books.known:
            self._surrogate.add(record.x, setup.signed(record.outcome.value), record.outcome.violation)
        self._out = np.zeros(self._size, int)  # each row's tickets that are under way
        self._in: list[collections.deque[tuple[float, ...]]] = [collections.deque() for _ in range(self._size)]
        self._pending: dict[bytes, list[Ticket]] = {}  # by cell: a ticket, and any that wait for the same outcome
        self._issued = self._waited = 0

    @property
    def tallies(self) -> Tally:
        """The method's, after its last step."""
        return self._held.asked.tallies

    @property
    def _batch(self) -> int:
        return int(self.tallies.batches[0])

    @property
    def _rows(self) -> int:
        return int(self._held.asked.rows[0])

    def propose(self, salt: int = 0) -> Ticket | None:
        """Return a point that is neither known nor under way, or None if there is none to be had.

        Copies of a pipeline that have heard the same draw other points under another `salt`.
        """
        books, seen = self._books, self._ledger.seen
        if books.is_discrete and len(seen) + len(self._pending) >= (books.lattice.size or 0):
            return None
        random, repeats = np.random.default_rng([*self._seed, self._issued, salt]), 0
        while repeats < PATIENCE * self._size:
            ticket = self._candidate(random)
            if not (ticket.cell in seen or ticket.cell in self._pending):
                self.claim(ticket)
                return ticket
            repeats += self._size if ticket.row == SPARE else 1
            if ticket.row != SPARE:
                self.claim(ticket)
                if ticket.cell in seen:
                    self._deliver(ticket.cell, seen[ticket.cell])
        near = ticket.x if self._ledger.best is None else self._ledger.best.x
        unseen = books.lattice.unseen(near, lambda cell: cell in seen or cell in self._pending, random)
        if (found := next(unseen, None)) is None:
            return None
        self.claim(ticket := self.ticket(self._batch, SPARE, found[0]))
        return ticket

    def ticket(self, batch: int, row: int, x: np.ndarray) -> Ticket:
        """Return the ticket of some coordinates. A method that can learn from a spare point gets it in some row."""
        x = np.array(x, self._held.asked.x.dtype)
        (cell,) = self._books.lattice.cells(x[None])
        return Ticket(batch, zlib.crc32(cell) % self._rows if row == SPARE and self._adopts else row, x, cell)

    def claim(self, ticket: Ticket) -> None:
        """Note that a ticket is under way. `propose` does so itself, and this is for one from an earlier process."""
        while self._batch < ticket.batch:
            self._step()
        self._issued += ticket.cell not in self._pending and ticket.cell not in self._ledger.seen
        self._pending.setdefault(ticket.cell, []).append(ticket)
        if self._counts(ticket):
            self._out[ticket.row] += 1

    def hear(self, ticket: Ticket, outcome: Outcome) -> Record:
        """Take in the outcome of a ticket that is under way, and return its record."""
        record = Record(0, ticket.batch, ticket.row, ticket.x, outcome)
        self._ledger.enter(record, ticket.cell)
        self._surrogate.add(ticket.x, self._signed(outcome.value), outcome.violation)
        self._deliver(ticket.cell, outcome)
        if not self._adopts and self._depths().all():
            self._waited += 1
            if self._waited > _LONGEST_WAIT * max(self._size, len(self._pending)):
                self._step()
        return record

    def _counts(self, ticket: Ticket) -> bool:
        """Tell whether the method will learn from a ticket."""
        return 0 <= ticket.row < self._size and (self._adopts or ticket.batch == self._batch)

    def _depths(self) -> np.ndarray:
        return (self._out + list(map(len, self._in)))[: self._rows]

    def _candidate(self, random: np.random.Generator) -> Ticket:
        depths, batch = self._depths(), self._batch
        row = int(np.lexsort((self._out[: len(depths)], depths))[0])
        if depths[row] == 0:
            return self.ticket(batch, row, self._held.asked.x[0, row])
        if self._ledger.best is None:  # nothing is known yet
            return self.ticket(batch, row if self._adopts else SPARE, random.uniform(*map(np.asarray, self._start)))
        if not self._adopts:
            under_way = [tickets[0].x for tickets in self._pending.values()]
            return self.ticket(batch, SPARE, self._surrogate.propose(self._ledger.best.x, under_way, random))
        # The first point ahead has the draws of the coming step, so that it is where the method will think it is.
        salt = 0 if depths[row] == 1 else 1 + int(random.integers(2**30))
        ahead = self._told([queue[-1] if queue else None for queue in self._in], salt).asked
        return self.ticket(batch, row, ahead.x[0, row % int(ahead.rows[0])])

    def _deliver(self, cell: bytes, outcome: Outcome) -> None:
        """Give an outcome to the tickets that wait for it, and take each step for which every row then has one."""
        for ticket in filter(self._counts, self._pending.pop(cell, [])):
            self._out[ticket.row] -= 1
            self._in[ticket.row].append((*self._ledger.fitness_of(outcome), *ticket.x))
        while all(self._in[: self._rows]):
            self._step()

    def _step(self) -> None:
        asked, rows = self._held.asked, [queue.popleft() if queue else None for queue in self._in]
        if self._ledger.seen and None in rows:  # when a run is restored, the rows that needed no call have no record
            for row, cell in enumerate(self._books.lattice.cells(asked.x[0])):
                if rows[row] is None and (outcome := self._ledger.seen.get(cell)):
                    rows[row] = *self._ledger.fitness_of(outcome), *asked.x[0, row]
        self._held, self._waited = self._told(rows, 0), 0
        if not self._adopts:
            self._out[:] = 0
        for queue in self._in[self._rows if self._adopts else 0 :]:
            queue.clear()

    def _told(self, rows: list[tuple[float, ...] | None], salt: int) -> Held:
        """Return the method after a step, given each row's value, violation and coordinates, or None."""
        x, ledger = self._held.asked.x[0], self._ledger
        rows = [row if place < self._rows else None for place, row in enumerate(rows)]
        best = (*ledger.fitness, *(x[0] if ledger.best is None else ledger.best.x))
        table = np.array([[*(row or (*UNKNOWN, *asked) for row, asked in zip(rows, x, strict=True)), best]])
        counts = Status.RUNNING, len(rows) - rows.count(None), ledger.calls, salt
        return self._program.tell(self._held, table[..., :2], table[..., 2:], [counts])


def _learns_from_any_point(method: Method) -> bool:
    """Tell whether a method is known to take a row's point from the batch that it is told, and not from its state."""
    if isinstance(method, Wrapper):
        return _learns_from_any_point(method.method)
    if isinstance(method, Swarm):
        return not isinstance(method.motion, LearnedBasis)
    return isinstance(method, Competition | Breeding | DifferentialEvolution | SuccessHistory | RandomSearch)
