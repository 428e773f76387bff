"""The polish under constraints for functions outside JAX. Its slopes are forward differences, one batch for a step."""

import operator
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from jaxswarm.backend.platform import quick_jit
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Fitness, Scored
from jaxswarm.engine.host.ledger import POLISH, Books, Request
from jaxswarm.engine.polish import allowance, is_due, scale_of
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Status, Tally
from jaxswarm.local import sqp, sqp_restarts
from jaxswarm.objective.functions import Evaluation
from jaxswarm.objective.host import Outcome
from jaxswarm.objective.slopes import Linearisation
from jaxswarm.types import Array

_AGREEING = 2  # descents in a row that end at the best value, after which no more calls are spent


class HostPolish:
    """Runs the polish of a batch of runs, a step of each in turn."""

    def __init__(self, setup: Setup, books: Books, budget: Array, keys: Array) -> None:
        self._setup, self._books = setup.after_search().with_every_limit(), books
        self._budget, self._keys = budget, np.asarray(keys)
        self._runs: list[_Run] = []

    def advance(self, searched: Tally, steps: int) -> tuple[Tally, np.ndarray]:
        """Take one step in every run, since each may be slow. Return the tallies and the numbers of gradients."""
        self._searched = searched
        self._runs = self._runs or [
            _Run(self._setup, self._books, run, self._budget, jax.tree.map(operator.itemgetter(run), searched), key)
            for run, key in enumerate(self._keys)
        ]
        for run in self._runs:
            run.done = run.done or next(run.steps, True)
        return self._outcome()

    def salvage(self) -> tuple[Tally, np.ndarray] | None:
        """Return what `advance` would have, if it raised part of the way."""
        return self._outcome() if self._runs else None

    def _outcome(self) -> tuple[Tally, np.ndarray]:
        searched, tallies = self._searched, self._books.entered(self._searched)
        status: Any = np.where([run.done for run in self._runs], searched.status, np.int32(Status.RUNNING))
        status[[self._books.verdict(run) == Status.TARGET for run in range(len(status))]] = Status.TARGET
        variation: Any = np.maximum(searched.variation, tallies.best.fitness.value != searched.best.fitness.value)
        gradients = np.array([run.gradients for run in self._runs], tallies.nfev.dtype)
        return tallies._replace(status=status, variation=variation), gradients


class _Run:
    """One run's polish. Its `steps` yields False after each step but the last."""

    def __init__(self, setup: Setup, books: Books, run: int, budget: Array, searched: Tally, key: Array) -> None:
        self._setup, self._books, self._run, self._ledger, self._key = setup, books, run, books.ledgers[run], key
        self._dtype, self._columns = searched.best.x.dtype, np.flatnonzero(setup.space.smooth)
        self._searched, self._batch = searched._replace(best=self._best()), POLISH
        self._left = int(allowance(setup, searched.nfev, budget))  # a barred point counts too, so that it ends
        self.gradients, self.done, self.steps = 0, not is_due(self._searched), self._steps()

    def _best(self) -> Scored:
        """Return the run's best point in the working precision."""
        with np.errstate(over="ignore"):
            return Scored(cast(Any, self._ledger.best).x, Fitness(*np.array(self._ledger.fitness, self._dtype)))

    def _steps(self) -> Iterator[bool]:
        region: sqp.Region = jax.device_get(_region(self._setup, self._searched))
        cost = 1 + np.count_nonzero(region.scale) + sqp_restarts.LAST_REPAIRS  # of a step, and the repairs after it
        x, repairing, state, sizes = np.asarray(self._best().x)[self._columns], False, None, None
        while self._left >= (1 if repairing else cost):
            # A repair is short, so the slopes of the step before will do.
            moved = np.flatnonzero(region.scale * (not repairing))
            points, outcomes = self._evaluate(region, x, moved)
            self.gradients += not repairing
            evaluation = self._books.evaluator.evaluation(outcomes)
            sizes = sizes or [entries.shape[1] for entries in evaluation.constraints]
            if self._books.verdict(self._run) == Status.TARGET or not sqp_restarts.fits(len(x), sum(sizes)):
                return
            entries, limits = self._entries(evaluation, sizes)
            outputs = np.column_stack([self._setup.signed(evaluation.value), entries])
            with np.errstate(over="ignore"):
                fitness = Fitness(*np.array([outputs[0, 0], outcomes[0].violation], self._dtype))
            trial, best = _differenced(points, moved, outputs, fitness), self._best()
            state = state or _begin(self._setup.space, self._searched.best, sum(sizes))
            best, hurry = best._replace(x=best.x[self._columns]), self._left < cost
            state, over = jax.device_get(_advance(region._replace(limits=limits), state, trial, best, self._key, hurry))
            if over or state.agreeing >= _AGREEING:
                return
            x, repairing = state.descent.step.x, state.descent.repairs > 0
            if self._books.evaluator.objective.guarded and state.descent.evaluations > 0:
                x = self._pulled_in(region, x, state.descent.at.jacobian, sizes)
            yield False

    def _evaluate(self, region: sqp.Region, x: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, list[Outcome]]:
        """Evaluate a point and its probes. Return their smooth coordinates and their outcomes."""
        evaluator, rows = self._books.evaluator, range(1 + len(moved))
        smooth, screened = _with_probes(region, x, moved), None
        if evaluator.objective.guarded:  # a probe that is barred looks the other way
            screened = self._screen(smooth)
            turned = [row for row in rows[1:] if screened[row].barred and not screened[0].barred]
            screened = {row: outcome for row, outcome in screened.items() if row not in turned}
            smooth[turned] = np.clip(2 * x - smooth[turned], *region.box)
        found: dict[int, Outcome] = {}
        request = Request(self._run, self._batch, rows, len(rows))
        self._books.evaluate([request], *self._batch_of(smooth), found, screened)
        self._batch, self._left = self._batch + 1, self._left - len(rows)
        return smooth, [found[row] for row in rows]

    def _pulled_in(self, region: sqp.Region, x: np.ndarray, jacobian: Array, sizes: list[int]) -> np.ndarray:
        """Return a point near `x` that is not barred, if a few Newton steps on the constraints alone find one.

        A step along a curved wall ends just outside it, where the objective may not be called.
        """
        for overshoot in (1.5, 2, 4, 8):
            if not (outcome := self._screen(x[None])[0]).barred:
                break
            (entries,), limits = self._entries(self._books.evaluator.evaluation([outcome]), sizes)
            excess, slopes = entries - np.clip(entries, *limits), np.asarray(jacobian * region.scale[None], float)
            if not (np.isfinite(excess).all() and np.isfinite(slopes).all()):
                break
            move = np.linalg.lstsq(slopes[excess != 0], excess[excess != 0])[0] * region.scale
            x = np.clip(x - overshoot * move, *region.box).astype(x.dtype)
        return x

    def _screen(self, smooth: np.ndarray) -> dict[int, Outcome]:
        keys, x = self._batch_of(smooth)
        return self._books.evaluator.screen(keys, self._setup.space.decode_in_numpy(x), range(len(smooth)))

    def _batch_of(self, smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the keys and the coordinates of a batch that begins with these smooth coordinates."""
        x = np.tile(self._best().x, (len(self._columns) + 1, 1))  # always as many rows, so that nothing compiles again
        x[: len(smooth), self._columns] = smooth
        return np.zeros((len(x), 2), np.uint32), x

    def _entries(self, evaluation: Evaluation, sizes: list[int]) -> tuple[np.ndarray, Box]:
        """Return the constraints' entries and their limits, both measured from a limit so that float32 loses little.

        A constraint whose number of entries varies is held to `sizes`, with any that are missing just at that limit.
        """
        parts, limits = [], []
        for rule, entries, size in zip(
            self._books.evaluator.objective.constraints, evaluation.constraints, sizes, strict=True
        ):
            low, high = np.broadcast_to(rule.low, size), np.broadcast_to(rule.high, size)
            origin = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, 0))
            shared = min(size, entries.shape[1])
            parts.append(np.pad(entries[:, :shared] - origin[:shared], ((0, 0), (0, size - shared))))
            limits.append([low - origin, high - origin])
        with np.errstate(over="ignore"):
            return np.hstack(parts), Box(*np.hstack(limits).astype(self._dtype))


def _with_probes(region: sqp.Region, x: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Return `x`, and then a point a short way from it along each of these axes, towards the further wall."""
    eps, (low, high) = np.finfo(x.dtype).eps, region.box
    length = np.minimum(eps**0.5 * np.maximum(np.abs(x), region.scale / 100), region.scale / 1000)
    length = np.maximum(length, 4 * eps * np.abs(x))
    points = np.tile(x, (1 + len(moved), 1))
    points[1 + np.arange(len(moved)), moved] = np.clip(np.where(high - x > x - low, x + length, x - length), low, high)[
        moved
    ]
    return points


def _differenced(points: np.ndarray, moved: np.ndarray, outputs: np.ndarray, fitness: Fitness) -> Linearisation:
    """Return the first point with its slopes, from rows of the value and the entries. Those not probed are NaN."""
    slopes = np.full((outputs.shape[1], points.shape[1]), np.nan)
    with np.errstate(all="ignore"):
        slopes[:, moved] = (outputs[1:] - outputs[0]).T / (points[1:] - points[0]).sum(axis=1)
        slopes, entries = slopes.astype(points.dtype), outputs[0, 1:].astype(points.dtype)
    return Linearisation(points[0], fitness, slopes[0], entries, slopes[1:])  # type: ignore[arg-type]


@quick_jit
def _region(setup: Setup, searched: Tally) -> sqp.Region:
    return sqp_restarts.region_of(setup, scale_of(setup, searched), setup.space.box)  # the limits are not known yet


@quick_jit
def _advance(
    region: sqp.Region, state: sqp_restarts.Descents, trial: Linearisation, best: Scored, key: Array, hurry: jax.Array
) -> tuple[sqp_restarts.Descents, jax.Array]:
    return sqp_restarts.advance(region, state, trial, best, draws.fold_in(key, -1), hurry)


_begin = quick_jit(sqp_restarts.begin, static_argnames="entries")
