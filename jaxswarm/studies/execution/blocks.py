"""Run one block from its first swarm to its results."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxswarm.core import draws
from jaxswarm.run import loop
from jaxswarm.run.drivers import quick_start, results_of
from jaxswarm.run.generation import State
from jaxswarm.run.host_workers import HostWorkers
from jaxswarm.run.pacing import chunk_seconds, steps_within
from jaxswarm.run.stopping import Status
from jaxswarm.run.workers import replicated
from jaxswarm.studies.execution.groups import RECORDING, Block, Group
from jaxswarm.studies.store.manifest import OUTCOMES
from jaxswarm.studies.store.pieces import Outcomes

CURVE_POINTS = 64


@functools.cache
def _advance(**options: Any) -> Any:
    return jax.jit(loop.advance, static_argnames="recording", compiler_options=options)


class Stopped(Exception):
    """The sweep has ended, so the block was left unfinished."""


class Runner:
    """A group's blocks on one device."""

    def __init__(self, group: Group, device: Any, stop: threading.Event) -> None:
        self._group, self._stop, self._steps = group, stop, 1
        self._marks, self._seed = curve_marks(group.batches), draws.seed_words(group.cells[0].seed)
        mesh = group.objective and group.objective.mesh
        place = functools.partial(replicated, mesh=mesh) if mesh else functools.partial(jax.device_put, device=device)
        self._setup, self._objective = place((group.setup, group.objective))
        self._advance = _advance(**group.compiler_options)

    def run(self, block: Block) -> Outcomes:
        group, (cells, runs) = self._group, self._group.padded(block)
        methods = jax.tree.map(lambda leaf: leaf[cells], group.methods)
        states = quick_start(self._setup, self._seed, runs, bool(group.case.constraints), methods)
        states, values = self._to_the_end(states, self._stepper(methods))
        # A result does not depend on the method, so without it all methods share one program.
        parts = self._setup.replace(method=None), self._objective, group.polish_within
        result = jax.device_get(results_of(*parts, states.tally, states.key))

        ended = self._marks[None] >= result.nit[:, None]
        last = np.where(result.violation > 0, np.nan, result.fun)
        summary = {name: getattr(result, name) for name in OUTCOMES.names if name != "run"}
        curves = {
            "nfev": np.where(ended, result.nfev[:, None], (self._marks[None] + 1) * group.setup.batch_size),
            "fun": np.where(ended, last[:, None], values),
            "x": np.hstack([leaf.reshape(len(runs), -1) for leaf in jax.tree.leaves(result.x)], dtype=np.float64),
        }
        summary |= {"cell": self._ids[cells], "run": runs}
        return jax.tree.map(lambda column: column[: len(block.runs)], Outcomes(summary, curves))

    @functools.cached_property
    def _ids(self) -> np.ndarray:
        return np.array([cell.id for cell in self._group.cells], object)

    def _check(self) -> None:
        if self._stop.is_set():
            raise Stopped

    def _stepper(self, methods: Any) -> Callable[[State, int], tuple[State, Any]]:
        case = self._group.case
        if self._objective is None:
            workers = HostWorkers(self._group.setup, case.fun, case.constraints, case.args, RECORDING)
            return functools.partial(workers.advance, check=self._check)
        setup, objective = self._setup, self._objective
        return lambda states, steps: self._advance(setup, objective, states, np.int32(steps), RECORDING, methods)

    def _to_the_end(self, states: State, advance: Callable[[State, int], tuple[State, Any]]) -> tuple[State, Any]:
        """Returns the last states, and the best feasible values at the marks."""
        values = np.full((len(states.key), len(self._marks)), np.nan, states.batch.dtype)
        taken, running = 0, True
        while running:
            self._check()
            began, steps = time.monotonic(), self._steps
            states, log = advance(states, steps)
            running = bool((np.asarray(states.tally.status) == Status.RUNNING).any())
            within = slice(*np.searchsorted(self._marks, [taken, taken + steps]))
            values[:, within] = np.asarray(log["feasible"])[:, self._marks[within] - taken]
            if running and self._objective is not None:
                self._steps = min(steps_within(chunk_seconds(states), steps, time.monotonic() - began), RECORDING.rows)
            taken += steps
        return states, values


def curve_marks(batches: int) -> np.ndarray:
    """The generations that a curve keeps: half by equal steps, and half by equal factors."""
    if batches <= CURVE_POINTS:
        return np.arange(batches)
    spaced = [space(1, batches, CURVE_POINTS // 2) for space in (np.linspace, np.geomspace)]
    return np.unique(np.concatenate(spaced).round().astype(int)) - 1
