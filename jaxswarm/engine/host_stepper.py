"""Take generations from Python, around an objective that runs outside JAX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxswarm.core.fitness import with_objectives
from jaxswarm.engine.generation import State
from jaxswarm.engine.host.ledger import Books, Request
from jaxswarm.engine.host.program import UNKNOWN, Asked, Held, HostProgram
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.steppers import Stepper
from jaxswarm.engine.stopping import Status, Tally
from jaxswarm.objective.host import Outcome
from jaxswarm.types import Tree

PATIENCE = 10
"""Batches in a row without a call, after which a method is handed points that it has not seen."""

MOST_IDLE = 1000
"""Batches in a row without a call, after which a run with no limit on generations stops."""


class _Placed(NamedTuple):
    program: HostProgram
    held: Held
    tallies: Tally  # with what the ledgers know better


class SplitStepper(Stepper):
    """Takes one step at a time: the calls of a batch from Python, and then a compiled tell.

    Only the active rows of the runs that have not stopped are evaluated, and only if the books do not hold them.
    """

    def __init__(self, setup: Setup, books: Books, recording: Recording) -> None:
        self._books, self._fields, self._signed = books, recording.fields, setup.signed
        budget, self._may_spin = setup.limits.max_evaluations, setup.limits.max_generations is None
        self._budget = math.inf if budget is None else int(budget)
        # The books judge a target, in 64 bits.
        self._setup = setup if books.estimates else setup.replace(limits=setup.limits._replace(target=None))
        self._latest: tuple[_Placed, Asked, dict[int, Outcome]] | None = None

    def place(self, states: State) -> _Placed:
        program, self._keys = HostProgram(self._setup, states), np.asarray(states.key)
        return self._placed(program, program.hold(states))

    def advance(self, placed: _Placed, steps: int) -> tuple[_Placed, Rows]:
        """Take one step. With no `steps`, only compile it."""
        if not steps:
            placed.program.compile(placed.held)
            return placed, {}
        books, asked, statuses = self._books, placed.held.asked, placed.tallies.status.tolist()
        size, batches = asked.x.shape[1], asked.tallies.batches.tolist()
        requests = [
            Request(run, batches[run], range(run * size, run * size + rows), self._budget - books.ledgers[run].calls)
            for run, rows in enumerate(asked.rows.tolist())
            if statuses[run] == Status.RUNNING
        ]
        if books.is_discrete and self._may_spin:
            asked = self._refreshed(asked, requests)
        found: dict[int, Outcome] = {}
        self._latest, earlier = (placed, asked, found), [ledger.fitness for ledger in books.ledgers]
        books.evaluate(requests, _flat(asked.keys), _flat(asked.x), found)

        if books.evaluator.objectives == 0:
            error = next(
                (f" The first error was {each.first_error}." for each in books.ledgers if each.first_error), ""
            )
            raise ValueError(f"no call of the first batch returned values.{error} To go on without, give `objectives`")
        placed = self._placed(*self._told(placed, asked, found, earlier))
        return placed, self._rows(placed.tallies, asked, found)

    def _told(
        self, placed: _Placed, asked: Asked, found: dict[int, Outcome], earlier: list[Any]
    ) -> tuple[HostProgram, Held]:
        """Tell the methods the outcomes of their batches, and each run's `earlier` best fitness."""
        (program, held, tallies), size = placed, asked.x.shape[1]
        statuses = tallies.status.tolist()
        fitness, counts = list[Any](), []
        for run, ledger in enumerate(self._books.ledgers):
            own = [found.get(row) for row in range(run * size, (run + 1) * size)]
            fitness.append([*(ledger.fitness_of(each) if each else UNKNOWN for each in own), earlier[run]])
            counts.append([statuses[run], size - own.count(None), ledger.calls, 0])
        best = tallies.best.x[:, None]
        if count := self._books.evaluator.objectives:
            best, fitness = best[:, :, 0], [[_side_by_side(each, count) for each in rows] for rows in fitness]
            if not tallies.best.fitness.value.shape[-1]:
                states = with_objectives(program.states(held), count)
                program = HostProgram(self._setup, states)
                held = program.hold(states)
        return program, program.tell(held, fitness, np.concatenate([asked.x, best], axis=1), counts)

    def gather(self, placed: _Placed, part: Callable[[State], Tree] = lambda states: states) -> Tree:
        return part(placed.program.states(placed.held))

    def tallies(self, placed: _Placed) -> Tally:
        return placed.tallies

    def salvage(self, placed: _Placed) -> tuple[Tally, Rows] | None:
        if self._latest is None or self._latest[0] is not placed:
            return None
        tallies, (_, asked, found) = placed.tallies, self._latest
        if self._books.evaluator.objectives:  # only an archive can tell which of the points belong to the front
            _, held = self._told(placed, asked, found, [UNKNOWN] * len(asked.x))
            tallies = tallies._replace(best=held.asked.tallies.best)
        tallies = self._books.entered(tallies)
        return tallies, self._rows(tallies, asked, found)

    def _placed(self, program: HostProgram, held: Held) -> _Placed:
        books, tallies = self._books, held.asked.tallies
        for run, (ledger, batches) in enumerate(zip(books.ledgers, tallies.batches.tolist(), strict=True)):
            verdict = books.verdict(run)
            if not verdict and self._may_spin and batches - ledger.last_batch > MOST_IDLE:
                verdict = Status(int(tallies.status[run])) or Status.STALLED
            if verdict:
                status: Any = np.where(np.arange(len(books.ledgers)) == run, np.int32(verdict), tallies.status)
                tallies = tallies._replace(status=status)
        return _Placed(program, held, books.entered(tallies, goes_on=True))

    def _refreshed(self, asked: Asked, requests: list[Request]) -> Asked:
        """Put unseen points near the best in place of the seen ones, for a method that has long proposed no other."""
        lattice, x = self._books.lattice, asked.x
        for run, batch, rows, _ in requests:
            ledger = self._books.ledgers[run]
            if (batch - ledger.last_batch) % PATIENCE or ledger.best is None:
                continue
            x = x.copy()
            cells = lattice.cells(x[run])[: len(rows)]
            taken, random = {*ledger.seen, *cells}, np.random.default_rng([*self._keys[run], batch])
            stale = [row for row, cell in enumerate(cells) if cell in ledger.seen][: (lattice.size or 0) - len(taken)]
            for row, (point, cell) in zip(
                stale, lattice.unseen(ledger.best.x, taken.__contains__, random), strict=False
            ):
                x[run, row] = point
                taken.add(cell)
        return asked._replace(x=x)

    def _rows(self, tallies: Tally, asked: Asked, found: dict[int, Outcome]) -> Rows:
        values = None
        if "values" in self._fields:
            values = np.full((*asked.x.shape[:2], *tallies.best.fitness.value.shape[2:]), np.nan)
            for row, outcome in found.items():
                values[divmod(row, asked.x.shape[1])] = outcome.value
        return log_row(self._fields, self._signed, tallies, asked.x, values)


def log_row(fields: tuple[str, ...], signed: Callable[[Any], Any], tallies: Tally, x: Any, values: Any) -> Rows:
    """Return a chunk of one row of the log, for runs with these tallies after a batch of these points and values."""
    value, violation = tallies.best.fitness
    entry = {"fun": signed(value), "nfev": tallies.nfev, "x": x, "values": values}
    if "feasible" in fields:
        entry["feasible"] = entry["fun"] if violation is None else np.where(violation.T > 0, np.nan, entry["fun"].T).T
    return {name: entry[name][:, None] for name in fields}


def _side_by_side(fitness: tuple[Any, float], count: int) -> list[float]:
    """Return a point's `count` values and its violation as one row. A single number stands for all the values."""
    values, violation = fitness
    return [*(values.tolist() if isinstance(values, np.ndarray) else [values] * count), violation]


def _flat(leaf: np.ndarray) -> np.ndarray:
    """Join the axes of runs and of rows."""
    return leaf.reshape(-1, leaf.shape[2])
