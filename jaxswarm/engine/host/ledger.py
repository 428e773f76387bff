"""The books of runs outside JAX: what each has evaluated, so that no call is made twice and none is lost."""

import contextlib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jaxswarm.core.fitness import Fitness, Scored
from jaxswarm.engine.host.lattice import Lattice
from jaxswarm.engine.incumbents import BestPoint
from jaxswarm.engine.job import Job
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Status, Tally
from jaxswarm.formats.journal import Record
from jaxswarm.objective.host import HostEvaluator, Outcome
from jaxswarm.types import Array

KNOWN = -1
"""The batch of an evaluation that was made before the run."""

POLISH = 2**40
"""The batch of a polish's first step. Its others follow."""

_HUGE = 1e30


class Ledger:
    """One run's evaluations, in 64 bits.

    Attributes:
        calls: of the objective.
        best: the best record, of which `fitness` is the value that is minimised and the violation.
        records: in the order in which they were entered, if they are kept.
        seen: by cell, the outcomes that may be used again.
        has_varied: some point has been better than an earlier one.
        last_batch: the latest that made a call.
    """

    def __init__(self, maximize: bool, keeps: bool) -> None:
        self._sign, self._keeps = -1.0 if maximize else 1.0, keeps
        self.calls, self.last_batch = 0, -1
        self.best: Record | None = None
        self.fitness = math.nan, math.inf
        self.records: list[Record] = []
        self.seen: dict[bytes, Outcome] = {}
        self.failures, self.has_varied = 0, False
        self.first_error: str | None = None

    def fitness_of(self, outcome: Outcome) -> tuple[float, float]:
        """Return the value that is minimised and the violation, as a method is told them.

        A barred point has no value. It gets a huge one that follows its violation, so that it still points the way
        while the method overlooks small violations.
        """
        if outcome.barred:
            return _HUGE * (1e-6 + min(outcome.violation, 1e6)), outcome.violation
        return self._sign * outcome.value, outcome.violation

    def enter(self, record: Record, cell: bytes | None = None) -> None:
        """Count a record, and keep it if it is the best. With its `cell` it may be used again."""
        outcome = record.outcome
        if record.batch != KNOWN:
            if not outcome.barred:
                self.calls += 1
                self.last_batch = record.batch
            if outcome.error is not None:
                self.failures, self.first_error = self.failures + 1, self.first_error or outcome.error
            if self._keeps:
                self.records.append(record)
        if cell is not None:
            self.seen[cell] = outcome
        self.consider(record)

    def consider(self, record: Record) -> None:
        """Keep a record if it is the best so far, by the order of `Order`."""
        outcome = record.outcome
        value, violation = math.inf if outcome.barred else self._sign * outcome.value, outcome.violation
        least, excess = self.fitness
        beats = violation < excess or (violation == excess and value < least) or least != least
        if self.best is None or (beats and value == value):
            self.has_varied |= least == least
            self.best, self.fitness = record, (value, violation)

    def answers(self, batches: int) -> list[Record | None]:
        """List the records that give the run's answer after this many batches."""
        told = Ledger(self._sign < 0, keeps=False)
        for record in self.records:
            if record.batch < batches:
                told.consider(record)
        return [told.best]


class FrontLedger(Ledger):
    """The ledger of a run with several objectives. Its archive chooses the front, and this has the rows' last digits.

    Its `best` is only the latest record that did not fail.
    """

    def __init__(self, maximize: bool, keeps: bool) -> None:
        super().__init__(maximize, keeps)
        self._fresh: list[Record] = []
        self._members: dict[tuple[bytes, bytes], Record] = {}  # by cell and by values as the archive has them

    def consider(self, record: Record) -> None:
        if isinstance(record.outcome.value, np.ndarray) or record.outcome.barred:
            self.best = record
            self._fresh.append(record)

    def answers(self, batches: int) -> list[Record | None]:
        return [*self._members.values(), *self._fresh]

    def refine(self, x: np.ndarray, values: np.ndarray, lattice: Lattice, forgets: bool) -> None:
        """Give an archive's values their 64 bits, in place. With `forgets`, drop the records that it does not hold."""

        def keys(points: np.ndarray, rows: Any) -> list[tuple[bytes, bytes]]:
            with np.errstate(over="ignore"):
                return list(zip(lattice.cells(points), map(bytes, np.asarray(rows, x.dtype)), strict=True))

        if (fresh := self._fresh) and values.size:
            told = [np.broadcast_to(self.fitness_of(record.outcome)[0], values.shape[1]) for record in fresh]
            self._members |= zip(keys(np.stack([record.x for record in fresh]), told), fresh, strict=True)
            self._fresh = []
        own = keys(x, values)
        held = {key: self._members[key] for key in own if key in self._members}
        for row, key in enumerate(own):
            if key in held:
                values[row] = self._sign * held[key].outcome.value
        if forgets:
            self._members = held


def with_starts(setup: Setup, known: Sequence[Record]) -> Setup:
    """Put the best known points in the first batch, after any `x0`. They take half of it at most, to keep it varied."""
    starts = [] if setup.x0 is None else list(np.asarray(setup.x0))
    room = min(getattr(setup.method, "population", None) or math.inf, setup.batch_size)
    usable = [record for record in known if not math.isnan(record.outcome.value)]
    usable.sort(key=lambda record: (record.outcome.violation, setup.signed(record.outcome.value)))
    fresh = {record.x.tobytes(): record.x for record in usable if not any((record.x == x).all() for x in starts)}
    added = list(fresh.values())[: int(min(max(room // 2, 1), room - len(starts)))]
    return setup.replace(x0=np.stack([*starts, *added])) if added else setup


class Request(NamedTuple):
    """Some rows of a batch that one run wants evaluated."""

    run: int
    batch: int
    rows: range  # among those of all runs
    room: float  # the calls that its budget has left


class Books:
    """The ledgers of a batch of runs, through which every evaluation of a search or a polish goes.

    Args:
        keeps: whether to keep every record, and not only count it.
        known: evaluations from before, with which every run starts.
        write: is given each new record as soon as it ends.

    Attributes:
        is_discrete: every point is evaluated once at most.
        estimates: the answer is not the best evaluation, but one that the incumbent checks.
    """

    def __init__(
        self,
        job: Job,
        evaluator: HostEvaluator,
        runs: int,
        keeps: bool = False,
        known: Sequence[Record] = (),
        write: Callable[[Record], None] | None = None,
    ) -> None:
        setup, self.evaluator, self.write = job.setup, evaluator, write
        self._space, self._maximize = setup.space, setup.maximize
        self.lattice = Lattice(setup.space)
        self.is_discrete = self.lattice.size is not None and not evaluator.noisy
        self.has_fronts = bool(setup.front_shape)
        self.estimates = not (self.has_fronts or isinstance(setup.incumbent, BestPoint))
        self.reuses = self.is_discrete or bool(known)
        self.keeps, self.known = keeps or self.reuses, known
        self._target = math.nan if job.target is None or self.estimates else setup.signed(job.target)
        kind = FrontLedger if self.has_fronts else Ledger
        self.ledgers = [kind(setup.maximize, self.keeps or write is not None) for _ in range(runs)]
        if self.has_fronts and setup.front_shape[1]:
            evaluator.expect(setup.front_shape[1])
        self._best: tuple[list[Record | None], Scored] | None = None  # as `entered` last gave it
        self.waiting: list[Record] = []  # restored, and not yet asked for again
        for record, cell in zip(known, self.cells_of(known), strict=True):
            for ledger in self.ledgers:
                ledger.enter(record, cell)

    def cells_of(self, records: Sequence[Record]) -> Sequence[bytes | None]:
        """Return each record's cell, or None where cells are not looked up."""
        if not (self.reuses and records):
            return [None] * len(records)
        return self.lattice.cells(np.stack([record.x for record in records]))

    def evaluate(
        self,
        requests: Iterable[Request],
        keys: Array,
        x: np.ndarray,
        found: dict[int, Outcome],
        screened: dict[int, Outcome] | None = None,
    ) -> None:
        """Put the outcome of each row that is asked for in `found`, as far as the budget goes or until a call raises.

        The rows are those of `keys` and of the coordinates `x`. `screened` is as for `HostEvaluator.outcomes`.
        """
        cells = self.lattice.cells(x) if self.reuses else None
        new: dict[int, tuple[int, int, int]] = {}  # the run, the batch and the row of each evaluation
        copies: dict[int, int] = {}
        for run, batch, rows, room in requests:
            firsts: dict[bytes, int] = {}
            seen = {} if self.evaluator.noisy and batch else self.ledgers[run].seen  # a noisy value serves once
            for row in rows:
                if cells and cells[row] in seen:
                    found[row] = seen[cells[row]]
                elif cells and self.is_discrete and firsts.setdefault(cells[row], row) != row:
                    copies[row] = firsts[cells[row]]
                elif room > 0:
                    new[row], room = (run, batch, row - rows.start), room - 1
        records = self._restored(new, x) if self.waiting else {}
        try:
            wanted = [row for row in new if row not in records]
            points = self._space.decode_in_numpy(x) if wanted else None
            with contextlib.closing(self.evaluator.outcomes(keys, points, wanted, screened)) as outcomes:
                for row, outcome in outcomes:
                    records[row] = Record(*new[row], x[row], outcome)
                    if self.write:
                        self.write(records[row])
        finally:
            for row in sorted(records):  # not in the order in which they ended, so that a run repeats
                found[row] = (record := records[row]).outcome
                self.ledgers[record.run].enter(record, cells[row] if cells and self.is_discrete else None)
            found |= {row: found[first] for row, first in copies.items() if first in found}

    def verdict(self, run: int) -> Status:
        """Return why a run must stop, as far as its ledger can tell."""
        ledger = self.ledgers[run]
        if ledger.fitness[0] <= self._target and ledger.fitness[1] == 0:
            return Status.TARGET
        return Status.EXHAUSTED if self.is_discrete and len(ledger.seen) == self.lattice.size else Status.RUNNING

    def entered(self, tallies: Tally, goes_on: bool = False) -> Tally:
        """Return the runs' tallies with the ledgers' counts, and with their best points in 64 bits.

        `goes_on` says that no earlier tallies will be asked about again.
        """
        nfev: Any = np.array([ledger.calls for ledger in self.ledgers], tallies.nfev.dtype)
        if self.has_fronts:
            return tallies._replace(best=self._fronts(tallies.best, goes_on and not self.is_discrete), nfev=nfev)
        records = [ledger.best for ledger in self.ledgers]
        if self._best is None or self.estimates or any(map(operator.is_not, records, self._best[0])):
            self._best = records, self._best_points(tallies)
        return tallies._replace(best=self._best[1], nfev=nfev)

    def _fronts(self, archives: Scored, forgets: bool) -> Scored:
        values: Any = np.array(archives.fitness.value, float)
        for ledger, x, own in zip(self.ledgers, np.asarray(archives.x), values, strict=True):
            cast(FrontLedger, ledger).refine(x, own, self.lattice, forgets)
        return archives._replace(fitness=archives.fitness._replace(value=values))

    def _best_points(self, tallies: Tally) -> Scored:
        x, (value, violation) = tallies.best
        points: Any = np.array(x)
        fitness = np.array([value, np.zeros_like(value) if violation is None else violation], float)
        for run, ledger in enumerate(self.ledgers):
            if ledger.best is not None and (not self.estimates or tallies.memory.checked[run] == 0):
                points[run], fitness[:, run] = ledger.best.x, ledger.fitness
        return Scored(points, Fitness(fitness[0], None if violation is None else fitness[1]))

    def stored(self, batches: np.ndarray) -> list[Record]:
        """List the records that a checkpoint needs beside states that have taken these numbers of batches."""
        for ledger, taken in zip(self.ledgers, batches, strict=True):
            if not self.keeps:  # of the batches that the states hold, the answer and the failures are enough
                answers = set(map(id, ledger.answers(taken)))
                ledger.records = [
                    each for each in ledger.records if each.batch >= taken or each.outcome.error or id(each) in answers
                ]
        return [*(record for ledger in self.ledgers for record in ledger.records), *self.waiting]

    def restore(self, records: Sequence[Record] | None, tallies: Tally) -> None:
        """Take in a checkpoint's records. Those that its states have not been told wait to be asked for.

        A file of format 1 has None, and its tallies' best points stand in for them.
        """
        if records is None:
            x, (values, violations) = tallies.best
            signed = np.asarray(-values if self._maximize else values, float)
            outcomes = map(Outcome, signed, 0 * tallies.nfev if violations is None else violations)
            records = [Record(run, 0, 0, np.asarray(x[run]), outcome) for run, outcome in enumerate(outcomes)]
        for record, cell in zip(records, self.cells_of(records), strict=True):
            if isinstance(record.outcome.value, np.ndarray):
                self.evaluator.expect(len(record.outcome.value))
            if record.batch < tallies.batches[record.run]:
                self.ledgers[record.run].enter(record, cell if self.is_discrete else None)
            else:
                self.waiting.append(record)
        for ledger, calls, batches in zip(self.ledgers, tallies.nfev.tolist(), tallies.batches.tolist(), strict=True):
            ledger.calls, ledger.last_batch = calls, ledger.last_batch if self.keeps else batches - 1

    def _restored(self, places: dict[int, tuple[int, int, int]], x: np.ndarray) -> dict[int, Record]:
        """Take the records that wait for these rows. One of another point, as after an update of JAX, is dropped."""
        rows = {place: row for row, place in places.items()}
        found = {rows[record[:3]]: record for record in self.waiting if record[:3] in rows}
        self.waiting = [record for record in self.waiting if record[:3] not in rows]
        return {row: record for row, record in found.items() if np.array_equal(record.x, x[row])}
