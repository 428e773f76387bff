"""Run one block of a study from its first swarm to its results, with the engine's driver."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from jaxswarm.api.front import fronts_of
from jaxswarm.api.result import Result, results_of
from jaxswarm.backend import linking
from jaxswarm.core import draws
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.driver import Driver
from jaxswarm.engine.generation import State
from jaxswarm.engine.host.ledger import Books
from jaxswarm.engine.host_polish import HostPolish
from jaxswarm.engine.host_stepper import SplitStepper
from jaxswarm.engine.job import Job
from jaxswarm.engine.linked_stepper import LinkedStepper
from jaxswarm.engine.polish import ChunkedPolish
from jaxswarm.engine.recording import Log, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.steppers import FusedStepper, Stepper, replicate
from jaxswarm.engine.stopping import Status
from jaxswarm.indicators import hypervolume
from jaxswarm.objective.host import HostEvaluator
from jaxswarm.space.fixed import Constant
from jaxswarm.space.space import Space
from jaxswarm.studies.execution.groups import Block, Group
from jaxswarm.studies.store.manifest import OUTCOMES
from jaxswarm.studies.store.pieces import Outcomes
from jaxswarm.types import Array, Tree

CURVE_POINTS = 64
_QUICK_OBJECTIVES, _FEW_POINTS = 5, 4  # beyond so many objectives a hypervolume is slow, and a curve has few points


class Stopped(Exception):
    """The sweep has ended, so the block was left unfinished."""


class Stopwatch:
    """Adds up the `seconds` for which it is running."""

    def __init__(self) -> None:
        self.seconds = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began


class BlockRunner:
    """Runs a group's blocks on one device, until `stop` is set."""

    def __init__(self, group: Group, device: Any, stop: threading.Event) -> None:
        self._group, self._stop, self._steps = group, stop, 1
        self._device = device
        self._marks, self._seed = curve_marks(group.batches), draws.seed_words(group.cells[0].seed)
        if group.case.options.get("objectives", 1) > _QUICK_OBJECTIVES:
            self._marks = np.unique(np.linspace(0, group.batches - 1, _FEW_POINTS).astype(int))
        self._ids = np.array([cell.id for cell in group.cells], object)
        fixed, mesh = (group.job.setup.with_every_limit(), group.job.compiled), group.mesh
        self._setup, self._compiled = replicate(fixed, mesh) if mesh else jax.device_put(fixed, device)
        self._warm: set[int] = set()  # the numbers of runs for which the loop is compiled
        self._stopwatch = Stopwatch()

    def compile(self, block: Block) -> None:
        """Compile the programs that a block's search needs, and evaluate nothing. Any thread may call it."""
        padded = self._group.padded(block)
        own = self._group.own(padded)
        self._warm_up(self._stepper(padded, own), self._first_states(padded.runs, own))

    def _first_states(self, runs: np.ndarray, own: loop.Own) -> State:
        constrained = self._group.job.constrained
        return loop.quick_start(self._setup.in_coordinates(), self._seed, runs, constrained, own.without_objectives())

    def run(self, block: Block) -> Outcomes:
        """Return the outcomes of a block's runs."""
        group, job, padded = self._group, self._group.job, self._group.padded(block)
        (cells, runs), own = padded, group.own(padded)
        states = self._first_states(runs, own)
        log = Log(group.recording, job.setup, len(runs), self._marks)
        stepper, self._stopwatch = self._stepper(padded, own), Stopwatch()
        self._warm_up(stepper, states)
        driver = Driver(stepper, states, log, steps=self._steps)
        with self._timed():
            driver.search(self._check)
        self._steps = driver.steps
        if group.case.objective.several:
            outcomes = self._outcomes_of_fronts(driver, log.rows)
        elif not group.mixed:
            outcomes = self._outcomes(self._finished(driver, job, self._setup, self._compiled, states.key), log.rows)
        else:
            outcomes = self._outcomes(self._finished_apart(driver, group.jobs_of(padded), states.key), log.rows)
        nfev = outcomes.summary["nfev"]
        seconds = self._stopwatch.seconds * (nfev / nfev[: len(block.runs)].sum(dtype=float))
        outcomes.summary.update(cell=self._ids[cells], run=runs, seconds=seconds)
        return jax.tree.map(lambda column: column[: len(block.runs)], outcomes)

    def _outcomes(self, result: Result, rows: Rows) -> Outcomes:
        """Return the outcomes of runs with one objective."""
        summary = {name: getattr(result, name) for name in OUTCOMES.names if name != "run"}
        if self._group.case.is_luckiest:
            summary["stderr"] = np.full(len(summary["fun"]), np.nan)
        curves = self._curves(rows, summary) | {"x": flat_values(self._group.job.setup.space, result.x)}
        return Outcomes(summary, curves)

    def _outcomes_of_fronts(self, driver: Driver, rows: Rows) -> Outcomes:
        """Return the outcomes of runs with several objectives. A front's value is its hypervolume, or NaN if empty."""
        setup, reference = self._group.job.setup, cast(list[float], self._group.case.reference)

        def volume(values: np.ndarray) -> Any:
            self._check()
            return hypervolume(values, reference) if np.isfinite(values).all(axis=1).any() else np.nan

        front = fronts_of(setup, driver.tallies)
        valid, values = np.asarray(front.valid), np.asarray(front.fun, float)
        summary = {name: getattr(front, name) for name in ("nfev", "nit", "success", "status")}
        summary["fun"] = np.array([volume(own[kept]) for own, kept in zip(values, valid, strict=True)])
        summary |= {"violation": front.violation[:, 0], "njev": 0 * front.nfev, "stderr": np.zeros(len(valid))}
        volumes = np.full(rows["feasible"].shape[:2], np.nan)
        for place in zip(*np.nonzero(~self._ended(front.nit)), strict=True):
            volumes[place] = volume(rows["feasible"][place])
        curves = self._curves(rows | {"feasible": volumes}, summary) | {"x": np.zeros((len(valid), 0))}
        x = flat_values(setup.space, front.x, valid.size).reshape(*valid.shape, -1)
        return Outcomes(summary, curves, {"valid": valid, "fun": values, "x": x})

    def _finished(self, driver: Driver, job: Job, setup: Setup, evaluator: Any, keys: Array) -> Result:
        """Polish the driver's runs, if the job asks for that, and return their results."""
        if job.polish_budget is not None:
            polish: ChunkedPolish | HostPolish
            if job.compiled:
                budget, linked = job.polish_budget, self._group.linked
                polish = ChunkedPolish(setup, evaluator, budget, driver.tallies, keys, False, linked)
            else:
                polish = HostPolish(job.setup, self._books, job.polish_budget, keys)
            with self._timed():
                driver.polish(polish, self._check)
        return results_of(job.setup, driver.tallies, driver.gradients)

    def _finished_apart(self, driver: Driver, jobs: list[Job], keys: Array) -> Result:
        """Finish the runs of one problem after another. The others pass as stopped, so that no shape changes."""
        searched, result = driver.tallies, None
        for job in {id(job): job for job in jobs}.values():
            mine = np.array([each is job for each in jobs])
            status: Any = np.where(mine, searched.status, np.int32(Status.TARGET))
            driver.tallies = searched._replace(status=status)
            found = self._finished(driver, job, job.setup, job.compiled, keys)
            result = jax.tree.map(lambda new, old, mine=mine: np.where(mine, new.T, old.T).T, found, result or found)
        return cast(Result, result)

    def _stepper(self, block: Block, own: loop.Own) -> Stepper:
        group = self._group
        runs = len(block.runs)
        if group.sliced:
            sliced = jax.device_put(group.evaluator(block), self._device)
            return FusedStepper(self._setup, sliced, group.recording, own, group.compiler_options)
        if group.linked:
            return LinkedStepper(self._setup, self._compiled, group.recording, runs, own)
        if self._compiled is not None:
            return FusedStepper(self._setup, self._compiled, group.recording, own, group.compiler_options)
        evaluator = HostEvaluator(group.case.objective, group.job.setup.space, self._check)
        evaluator.samples = cast(HostEvaluator, group.job.evaluator).samples  # for the case's fingerprint
        self._books = Books(group.job, evaluator, runs)
        return SplitStepper(group.job.setup, self._books, group.recording)

    def _warm_up(self, stepper: Stepper, states: State) -> None:
        """Compile the loop, by a chunk that evaluates nothing, so that compiling is no part of a cell's time."""
        if self._group.sliced or len(states.key) not in self._warm:
            jax.block_until_ready(stepper.advance(stepper.place(states), 0))
            self._warm.add(len(states.key))

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        """Run compiled work by the stopwatch, which leaves out a linked group's wait for its turn."""
        with linking.TURN if self._group.linked else contextlib.nullcontext(), self._stopwatch.running():
            yield

    def _check(self) -> Status:
        if self._stop.is_set():
            raise Stopped
        return Status.RUNNING

    def _ended(self, nit: Array) -> np.ndarray:
        """Tell whether each run had ended at each mark."""
        ended = self._marks[None] >= np.asarray(nit)[:, None]
        ended[:, -1] = True  # outside JAX, batches that need few calls let a run pass the last mark
        return ended

    def _curves(self, rows: Rows, summary: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return each run's best feasible value and its count at the marks."""
        ended = self._ended(summary["nit"])
        counts = rows.get("nfev", (self._marks[None] + 1) * self._group.job.setup.batch_size)
        last = np.where(summary["violation"] > 0, np.nan, summary["fun"])
        return {
            "nfev": np.where(ended, summary["nfev"][:, None], counts).astype(np.int64),
            "fun": np.where(ended, last[:, None], rows["feasible"]),
        }


def flat_values(space: Space, x: Tree, count: int | None = None) -> np.ndarray:
    """Return a row for each of some points, with the values of their variables. What is not searched is left out.

    Points that lie along several axes need their `count`.
    """
    parts = zip(space.codings, space.structure.flatten_up_to(x), strict=True)
    leaves = jax.tree.leaves([part for coding, part in parts if not isinstance(coding, Constant)])
    return np.hstack([np.asarray(leaf).astype(np.float64).reshape(count or len(leaf), -1) for leaf in leaves])


def curve_marks(batches: int) -> np.ndarray:
    """Return the generations that a curve keeps: half by equal steps, and half by equal factors."""
    if batches <= CURVE_POINTS:
        return np.arange(batches)
    spaced = [space(1, batches, CURVE_POINTS // 2) for space in (np.linspace, np.geomspace)]
    return np.unique(np.concatenate(spaced).round().astype(int)) - 1
