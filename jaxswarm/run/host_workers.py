"""Step a batch of runs whose objective or constraints run outside JAX."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxswarm.core.checks import ENABLE_X64
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.pytree import select
from jaxswarm.run import generation, loop
from jaxswarm.run.constraints import Constraint
from jaxswarm.run.generation import State
from jaxswarm.run.objective import Host, Noisy, one_number
from jaxswarm.run.recording import Recording
from jaxswarm.run.result import Result
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Status, Tally

_asked = jax.jit(jax.vmap(generation.asked, (None, 0)))


@functools.partial(jax.jit, static_argnames="recording")
def _told(setup: Setup, states: State, fitness: Fitness, recording: Recording) -> tuple[State, Any]:
    def tell(state: State, fitness: Fitness) -> tuple[State, Any]:
        stepped, info = generation.next_state(setup, state, fitness)
        return loop.unless_stopped(state, stepped), jax.tree.map(lambda new: new[None], recording.row(state, info))

    return jax.vmap(tell)(states, fitness)


def widened(tree: Any) -> Any:
    """As NumPy, in 64 bits, which is what code outside JAX expects."""
    return jax.tree.map(lambda a: np.array(a, {"f": np.float64, "i": np.int64}.get(a.dtype.kind))[()], tree)


def _held(value: float, dtype: np.dtype) -> float:
    limits = np.finfo(dtype)
    if dtype == np.float32 and (0 < abs(value) < float(limits.tiny) or float(limits.max) < abs(value) < math.inf):
        advice = f"Optimise its logarithm, or first run {ENABLE_X64}"
        warnings.warn(f"the objective gave a value that {dtype} cannot hold. {advice}", RuntimeWarning, stacklevel=1)
    return value


class HostWorkers:
    """The counterpart of `Workers`. It takes one step at a time, and evaluates only runs that have not stopped."""

    longest = 1

    def __init__(
        self, setup: Setup, fun: Any, constraints: tuple[Constraint, ...], args: tuple[Any, ...], recording: Recording
    ) -> None:
        self._setup, self._constraints, self._args, self._recording = setup, constraints, args, recording
        self._fun = _as_host(fun)
        self._unfinished: tuple[State, Fitness, np.ndarray] | None = None

    def place(self, states: State) -> State:
        return states

    def gather(self, states: State, part: Any = lambda states: states) -> Any:
        return jax.device_get(part(states))

    def advance(self, states: State, steps: int, check: Callable[[], None] = lambda: None) -> tuple[State, Any]:
        """`check` is called after each evaluation, and may raise to end the batch."""
        keys, decoded = _asked(self._setup, states)
        shape, dtype = states.batch.shape[:2], states.batch.dtype
        running = np.asarray(states.tally.status) == Status.RUNNING
        keys, points = jax.tree.map(lambda a: np.asarray(a)[running].reshape(-1, *a.shape[2:]), (keys, decoded))
        places = [(run, row) for run in np.flatnonzero(running) for row in range(shape[1])]

        fitness = Fitness(np.full(shape, np.nan, dtype), np.zeros(shape, dtype) if self._constraints else None)  # type: ignore[arg-type]
        evaluated = np.zeros(shape, bool)
        self._unfinished = states, fitness, evaluated
        with np.errstate(over="ignore"):
            for constraint in self._constraints:
                for index, values in self._calls(_as_host(constraint.function), keys, points, constraint.takes_args):
                    fitness.violation[places[index]] += constraint.excess(values, np).sum()  # type: ignore[index]
                    check()
            for index, value in self._calls(self._fun, keys, points, takes_args=True):
                fitness.value[places[index]] = _held(np.asarray(one_number(value)).item(), dtype)
                evaluated[places[index]] = True
                check()
        return _told(self._setup, states, fitness, self._recording)

    def probe(self, point: np.ndarray) -> Fitness:
        """The value that is minimised, at one point's coordinates."""
        points = jax.device_get(self._setup.space.decode(jax.numpy.asarray(point[None])))
        ((_, value),) = self._calls(self._fun, np.zeros((1, 2), np.uint32), points, takes_args=True)
        return Fitness(self._setup.signed(np.asarray(value, point.dtype).reshape(())))

    def delivered(self, result: Result) -> Result:
        """In the form in which the objective gets its points."""
        result, with_objects = widened(result), self._setup.space.with_objects
        if result.history is not None and result.history.x is not None:
            result = result.replace(history=result.history._replace(x=with_objects(result.history.x)))
        return result.replace(x=with_objects(result.x))

    def agreed(self, status: Status, steps: int) -> tuple[Status, int]:
        return status, steps

    def salvage(self, tallies: Tally) -> Tally:
        """Add the evaluations of a batch that was cut short, so that none is lost."""
        if self._unfinished is None or (self._unfinished[0].tally.nfev != tallies.nfev).any():
            return tallies
        states, (values, violation), evaluated = self._unfinished
        found = jax.vmap(Order().best)(Scored(states.batch, Fitness(self._setup.signed(values), violation)))
        best = select(Order().better(found.fitness, tallies.best.fitness), found, tallies.best)
        return jax.device_get(tallies._replace(best=best, nfev=tallies.nfev + evaluated.sum(1, tallies.nfev.dtype)))

    def _calls(self, host: Host, keys: np.ndarray, points: Any, takes_args: bool) -> Iterator[tuple[int, Any]]:
        """Each point's index and output. Every call gets its own copy, which it is free to change."""

        def inputs(rows: Any) -> tuple[Any, ...]:
            x = self._setup.space.with_objects(widened(jax.tree.map(lambda leaf: leaf[rows], points)))
            return (keys[rows],) * host.noisy + (x,) + self._args * takes_args

        if not host.vectorized:
            yield from _mapped(host, [inputs(index) for index in range(len(keys))])
            return
        ((_, outputs),) = _mapped(host, [inputs(slice(None))])
        if np.shape(outputs)[:1] != (len(keys),):
            raise ValueError(
                f"a vectorized function must return a value for each of its {len(keys)} points, not shape "
                f"{np.shape(outputs)}"
            )
        yield from enumerate(np.asarray(outputs))


def _as_host(fun: Any) -> Host:
    if isinstance(fun, Noisy):
        return Host(fun.fun, noisy=True)
    return fun if isinstance(fun, Host) else Host(fun)


def _mapped(host: Host, inputs: list[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
    if host.executor is None:
        for index, each in enumerate(inputs):
            yield index, host.fun(*each)
        return
    pending = {}
    try:
        for index, each in enumerate(inputs):
            pending[index] = host.executor.submit(host.fun, *each)
        for index in list(pending):
            yield index, pending[index].result()
            del pending[index]
    except GeneratorExit:
        raise
    except BaseException as error:
        # Calls that are under way will run anyway, so their values are kept. Only Ctrl-C does not wait for them.
        started = {index: future for index, future in pending.items() if future.done() or not future.cancel()}
        for index, future in started.items():
            if (future.done() or isinstance(error, Exception)) and not future.cancelled() and not future.exception():
                yield index, future.result()
        raise
    finally:
        for future in pending.values():
            future.cancel()
