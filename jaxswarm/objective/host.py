"""The evaluator of an objective or constraints that run outside JAX."""

import contextlib
import math
import operator
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np

from jaxswarm.backend.settings import as_user
from jaxswarm.core.fitness import Fitness
from jaxswarm.core.residuals import Loss
from jaxswarm.objective.constraints import Constraint, as_entries, as_numbers
from jaxswarm.objective.functions import (
    Evaluation,
    Host,
    Noisy,
    Objective,
    one_number,
    several_numbers,
    unwrapped,
    with_own_noise,
)
from jaxswarm.objective.outputs import as_residuals, copied, joined, to_plain, value_and_aux
from jaxswarm.objective.workers import Failure, OutOfTime, Workers, call_here
from jaxswarm.space import fixed
from jaxswarm.space.space import Space
from jaxswarm.types import Array, Tree


class Outcome(NamedTuple):
    """What the user's functions gave at one point, in 64 bits and the user's sign."""

    value: Any = math.nan  # a float, or a vector of several objectives. Where there is none, it is one NaN.
    violation: float = 0.0
    entries: tuple[np.ndarray, ...] = ()  # each constraint's
    barred: bool = False  # it breaks a constraint that is kept feasible, so the objective was not called
    error: str | None = None  # of a call that failed and was skipped
    aux: Tree = None  # the objective's second output
    residuals: Tree = None  # of which `value` is the cost


Course: TypeAlias = Generator[tuple[Host, tuple[Any, ...]], Any, Outcome]
"""One point's evaluation. It yields each function with its inputs, and is sent the output."""


class HostEvaluator:
    """Calls the user's functions on NumPy values: every constraint on the whole batch, and then the objective.

    A constraint that reads the objective's second output follows each of its calls.

    `check` is called after each evaluation, and may raise to end the batch.

    Attributes:
        workers: the calls that are under way in executors.
        samples: the key, the point and the evaluation of the first batch's lowest row, and of its last.
        residuals: how many a fit has, or 0 until a call has shown that.
        stores: whether outputs must be of kinds that a checkpoint can hold.
    """

    def __init__(self, objective: Objective, space: Space, check: Callable[[], object] = lambda: None) -> None:
        objective.refuse_misuse_of_aux()
        self.objective = objective
        self._space = space
        self._dtype = space.box.low.dtype
        self.constrained = bool(objective.constraints)
        self.noisy = objective.noisy
        self.shares_keys = objective.shares_keys
        self.objectives = 0 if objective.several else None
        self.residuals = 0
        self.stores = False
        self._gives_a_value = not (objective.several or objective.has_aux or objective.loss)  # and nothing else
        self._check = check
        self.workers = Workers()
        self._fun = _as_host(objective.fun)
        self._rules = [(rule, _as_host(rule.function)) for rule in objective.constraints]
        self._has_objects = bool(space.object_names)
        self.samples: list[tuple[np.ndarray, Tree, Evaluation]] = []

    def evaluate(self, keys: Array, points: Tree) -> Evaluation:
        keys, points = jax.device_get((keys, points))
        found = dict(self.outcomes(keys, points, range(len(keys))))
        return self.evaluation([found[row] for row in range(len(keys))])

    def fitness(self, evaluation: Evaluation) -> Fitness:
        violation: Any = np.zeros(len(evaluation.value), self._dtype) if self.constrained else None
        with np.errstate(over="ignore"):
            for constraint, entries in zip(self.objective.constraints, evaluation.constraints, strict=True):
                violation += constraint.excess(entries, np).sum(axis=1)
            return Fitness(evaluation.value.astype(self._dtype), violation)  # type: ignore[arg-type]

    def evaluation(self, outcomes: Sequence[Outcome]) -> Evaluation:
        """Stack some points' outcomes. Where one has fewer entries than another, the rest are ones that hold."""
        stacks = []
        for place, constraint in enumerate(self.objective.constraints):
            rows = [outcome.entries[place] for outcome in outcomes]
            stacks.append(np.empty((len(rows), max(map(len, rows)))))
            stacks[-1][:] = np.clip(0, constraint.low, constraint.high)
            for stacked, row in zip(stacks[-1], rows, strict=True):
                stacked[: len(row)] = row
        return Evaluation(self.values(outcomes), tuple(stacks))

    def values(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        """Stack some points' values."""
        if self.objectives is None:
            return np.array([outcome.value for outcome in outcomes])
        return np.array([np.broadcast_to(outcome.value, self.objectives) for outcome in outcomes])

    def stacked_residuals(self, outcomes: Sequence[Outcome | None]) -> np.ndarray:
        """Stack some points' residuals as rows. A point that has none gets NaN."""
        rows = np.full((len(outcomes), self.residuals), np.nan)
        for row, outcome in zip(rows, outcomes, strict=True):
            if outcome is not None and outcome.residuals is not None:
                row[:] = joined(outcome.residuals, np)
        return rows

    def expect(self, count: int) -> None:
        """Take note that there are this many objectives, and refuse another number than before."""
        if self.objectives not in (0, count):
            raise ValueError(f"the objective must return {self.objectives} values at every point, but gave {count}")
        self.objectives = count

    def expect_residuals(self, residuals: Tree) -> None:
        """Take note of how many residuals there are, and refuse another number than before."""
        count = sum(map(np.size, jax.tree.leaves(residuals)))
        if self.residuals not in (0, count):
            raise ValueError(
                f"the function gave {self.residuals} residuals at one point and {count} at another, so their sums cannot "
                "be compared. Give the same number everywhere, with NaN for any that a failed call lacks"
            )
        self.residuals = count

    def screen(self, keys: Array, points: Tree, rows: Sequence[int]) -> dict[int, Outcome]:
        """Return the outcomes of some rows of a batch as far as the constraints decide them."""
        outputs = []
        for rule, host in self._rules:
            if rule.reads_aux:
                outputs.append(dict.fromkeys(rows, _pending(rule)))
                continue
            args = self.objective.args if rule.takes_args else ()
            with contextlib.closing(self._calls(host, keys, points, rows, args)) as calls:
                outputs.append({row: _entries(rule, output) for row, output in calls})
        return {row: self._judged([each[row] for each in outputs]) for row in rows}

    def outcomes(
        self, keys: Array, points: Tree, rows: Sequence[int], screened: dict[int, Outcome] | None = None
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Evaluate some rows of a batch, and yield each with its outcome as that comes.

        If a call raises, those that were under way still come first. `screened` is what `screen` has given already.
        """
        screened = screened or {}
        found = {}
        if self._rules:
            screened = screened | self.screen(keys, points, [row for row in rows if row not in screened])
            yield from ((row, screened[row]) for row in rows if screened[row].barred)
            rows = [row for row in rows if not screened[row].barred]
        with contextlib.closing(self._calls(self._fun, keys, points, rows, self.objective.args)) as calls:
            for row, output in calls:
                plain = isinstance(output, float) and not screened and self._gives_a_value
                outcome = Outcome(float(output)) if plain else self.answered(screened.get(row, Outcome()), output)
                found[row] = outcome
                yield row, outcome
        self.review(keys, points, found)

    def course(self, key: Array, point: Tree) -> Course:
        """Evaluate a batch of one point a call at a time, for a caller that has several points under way."""
        outputs = []
        for rule, host in self._rules:
            if rule.reads_aux:
                outputs.append(_pending(rule))
                continue
            args = self.objective.args if rule.takes_args else ()
            output = yield host, self._inputs(host, key, point, [0], args)[0]
            outputs.append(_entries(rule, _split(output, 1)[0] if host.vectorized else output))
        outcome = self._judged(outputs)
        if outcome.barred:
            return outcome
        output = yield self._fun, self._inputs(self._fun, key, point, [0], self.objective.args)[0]
        return self.answered(outcome, output)

    def review(self, keys: Array, points: Tree, found: dict[int, Outcome]) -> None:
        """Take the `samples` from the outcomes of some rows, if these are the first."""
        if self.objectives == 0:
            return
        if not self.samples and (rows := sorted(row for row in found if found[row].error is None)):
            evaluation = self.evaluation([found[row] for row in rows])
            for place in sorted({np.argsort(evaluation.value.reshape(len(rows), -1)[:, 0])[0], len(rows) - 1}):
                key, point = jax.tree.map(operator.itemgetter(rows[place]), (keys, points))
                self.samples.append((key, point, jax.tree.map(operator.itemgetter(place), evaluation)))

    def answered(self, outcome: Outcome, output: Any) -> Outcome:
        """Add the objective's output to what `screen` gave."""
        if isinstance(output, Failure):
            return self._with_aux(outcome, output)._replace(error=output.error)
        if self.objective.has_aux and isinstance(output, float) and math.isnan(output):  # it stands for the pair
            return self._with_aux(outcome, None)
        if self.objective.has_aux:
            output, aux = value_and_aux(output)
            has_failed = aux is None and isinstance(output, float) and not math.isfinite(output)
            outcome = self._with_aux(outcome, None if has_failed else copied(aux))
        return (
            self._with_value(outcome, output) if self.objective.loss is None else self._with_residuals(outcome, output)
        )

    def _with_aux(self, outcome: Outcome, aux: Tree) -> Outcome:
        """Add the second output, and the constraints that read it. Without one, those count as broken."""
        is_missing = aux is None or isinstance(aux, Failure)
        if self.stores and not is_missing:
            to_plain(aux)
        outputs = [(entries, outcome.error) for entries in outcome.entries]
        for place, (rule, _) in enumerate(self._rules):
            if rule.reads_aux:
                found = np.full(np.size(rule.low), np.nan) if is_missing else as_user(rule.function, aux)
                outputs[place] = _entries(rule, found)
        return self._judged(outputs)._replace(error=outcome.error, barred=False, aux=None if is_missing else aux)

    def _with_residuals(self, outcome: Outcome, output: Any) -> Outcome:
        if isinstance(output, float) and not math.isfinite(output):  # it stands for all of them
            return outcome
        residuals = as_residuals(output if output is None else as_numbers(output), np)
        if self.stores:
            to_plain(residuals, "residuals")
        self.expect_residuals(residuals)
        with np.errstate(over="ignore", invalid="ignore"):
            value = cast(Loss, self.objective.loss).cost(joined(residuals, np))
        return outcome._replace(value=float(value), residuals=residuals)

    def _with_value(self, outcome: Outcome, output: Any) -> Outcome:
        """A bare None is refused, as it means a missing `return`."""
        value = output if output is None or isinstance(output, float) else as_numbers(output)
        if self.objectives is None:
            if isinstance(value, list | tuple) and len(value) == 2:
                one_number(value)
            if not isinstance(value, float):
                value = np.asarray(one_number(np.asarray(value) if isinstance(value, list | tuple) else value)).item()
            return outcome._replace(value=float(value))
        if isinstance(value, float) and not math.isfinite(value):  # it stands for a whole row that failed
            return outcome
        row = several_numbers(value, np)
        self.expect(len(row))
        return outcome._replace(value=row)

    def _judged(self, outputs: list[tuple[np.ndarray, str | None]]) -> Outcome:
        """Return a point's outcome so far, from each constraint's entries there and any error."""
        violation = 0.0
        barred = False
        for (rule, _), (entries, _) in zip(self._rules, outputs, strict=True):
            with np.errstate(over="ignore"):
                excess = rule.excess(entries, np)
                violation += float(excess.sum())
            barred |= rule.kept is not None and bool((rule.kept & (excess > 0)).any())
        error = next((error for _, error in outputs if error), None)
        return Outcome(math.nan, violation, tuple(entries for entries, _ in outputs), barred, error)

    def _calls(
        self, host: Host, keys: Array, points: Tree, rows: Sequence[int], args: tuple[Tree, ...]
    ) -> Generator[tuple[int, Any], None, None]:
        """Call a function at some rows of a batch, and yield each row with its output or `Failure`."""
        if not rows:
            return
        inputs = self._inputs(host, keys, points, rows, args)
        if host.executor is None and not host.vectorized:
            for row, each in zip(rows, inputs, strict=True):
                yield row, call_here(host, each)
                self._check()
            return
        with contextlib.closing(self._map(host, inputs)) as outputs:
            for index, output in outputs:
                if host.vectorized:
                    split = self._split_outputs if host is self._fun else _split
                    yield from zip(rows, split(output, len(rows)), strict=True)
                else:
                    yield rows[index], output
                self._check()

    def _split_outputs(self, output: Any, count: int) -> Any:
        """Return each point's part of all that a vectorized objective gave."""
        if isinstance(output, Failure):
            return _split(output, count)
        values, aux = value_and_aux(output) if self.objective.has_aux else (output, None)
        if isinstance(values, tuple) and len(values) == 2 != count and self.objective.loss is None:
            one_number(values)
        is_tree = self.objective.loss is not None and not isinstance(values, list)
        values = _split_tree(values, count) if is_tree else _split(values, count)
        return list(zip(values, _split_tree(aux, count), strict=True)) if self.objective.has_aux else values

    def _inputs(
        self, host: Host, keys: Array, points: Tree, rows: Sequence[int], args: tuple[Tree, ...]
    ) -> list[tuple[Any, ...]]:
        """Return the arguments of each call. Every call gets its own copy of its point, which it is free to change."""
        index = np.asarray(rows)
        x = _widen(points[index]) if type(points) is np.ndarray else jax.tree.map(lambda a: _widen(a[index]), points)
        x = self._space.with_objects(x) if self._has_objects else x
        if host.vectorized:
            return [(keys[index], fixed.unwrapped(x), *args) if host.noisy else (fixed.unwrapped(x), *args)]
        xs = x if isinstance(x, np.ndarray) else _each_point(x, len(rows))
        if host.noisy:
            return [(key, x, *args) for key, x in zip(keys[index], xs, strict=True)]
        return [(x, *args) for x in xs]

    def _map(self, host: Host, inputs: list[tuple[Any, ...]]) -> Generator[tuple[int, Any], None, None]:
        if host.executor is None:
            yield from enumerate(call_here(host, each) for each in inputs)
            return
        workers = self.workers
        try:
            for index, each in enumerate(inputs):
                workers.submit(index, host, each)
            while workers:
                yield cast(tuple[int, Any], workers.take())
        except GeneratorExit:
            raise
        except BaseException as error:
            yield from workers.drain(is_worth_waiting(error))
            raise
        finally:
            workers.cancel()


def is_worth_waiting(error: BaseException) -> bool:
    """Tell whether to wait for the calls under way when a run ends so. They run anyway, but the user may not wait."""
    return isinstance(error, Exception) and not isinstance(error, OutOfTime)


def widened(tree: Tree) -> Tree:
    """Return a pytree as NumPy values of 64 bits, which is what code outside JAX expects. Keys stay keys."""
    return jax.tree.map(_widen, tree)


def _widen(leaf: Array) -> Any:
    if type(leaf) is not np.ndarray and fixed.is_key(leaf):
        return leaf
    return np.array(leaf, {"f": np.float64, "i": np.int64}.get(leaf.dtype.kind))[()]


def _as_host(fun: Any) -> Host:
    fun = with_own_noise(fun)
    return fun if isinstance(fun, Host) else Host(unwrapped(fun), noisy=isinstance(fun, Noisy))


def _each_point(points: Tree, count: int) -> Iterator[Tree]:
    leaves, structure = jax.tree.flatten(points, is_leaf=lambda node: isinstance(node, fixed.Fixed))
    columns = [[leaf.value] * count if isinstance(leaf, fixed.Fixed) else leaf for leaf in leaves]
    return (jax.tree.unflatten(structure, point) for point in zip(*columns, strict=True))


def _split(outputs: Any, count: int) -> Any:
    """Return each point's part of what a vectorized function gave."""
    if isinstance(outputs, Failure):
        return [outputs] * count
    return _rows(np.asarray(as_numbers(outputs)), count)


def _split_tree(outputs: Tree, count: int) -> list[Tree]:
    """Return each point's part of a pytree whose leaves have a leading axis of points."""
    leaves, structure = jax.tree.flatten(outputs, is_leaf=lambda node: isinstance(node, list))
    columns = [leaf if isinstance(leaf, list) and len(leaf) == count else _rows(leaf, count) for leaf in leaves]
    return [structure.unflatten([column[row] for column in columns]) for row in range(count)]


def _rows(leaf: Any, count: int) -> np.ndarray:
    if np.shape(leaf)[:1] != (count,):
        raise ValueError(
            f"a vectorized function must return a value for each of its {count} points, not shape {np.shape(leaf)}"
        )
    return np.asanyarray(leaf)


def _pending(constraint: Constraint) -> tuple[np.ndarray, None]:
    """Return entries that hold, for a constraint that must wait for the objective."""
    return np.ravel(np.clip(0.0, constraint.low, constraint.high)), None


def _entries(constraint: Constraint, output: Any) -> tuple[np.ndarray, str | None]:
    """Return what a constraint gave as a vector, and the error of a call that failed."""
    if isinstance(output, Failure):
        return np.full(np.size(constraint.low), np.nan), output.error
    output = np.zeros(0) if isinstance(output, list | tuple) and not output else output
    entries = as_entries(None if output is None else as_numbers(output), np)
    np.broadcast_to(constraint.low, entries.shape)  # limits that do not fit must cost no further call
    return entries, None
