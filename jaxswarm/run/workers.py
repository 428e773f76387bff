"""Spread a batch of runs over the local devices, or over the cores of a single CPU device."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxswarm.backend.machine import cores, usable_devices
from jaxswarm.backend.platform import loop_options
from jaxswarm.backend.processes import exchange
from jaxswarm.core.checks import nans_allowed
from jaxswarm.core.fitness import Fitness
from jaxswarm.run import loop
from jaxswarm.run.generation import State, fitness_of
from jaxswarm.run.objective import Objective
from jaxswarm.run.recording import Recording
from jaxswarm.run.result import Result
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Status, Tally

SHARDS = ("runs", "evaluations")

_MOST_STEPS = 2**24
_LIGHT_WORK = 100_000
_BY_RUN, _SHARED = PartitionSpec("runs"), PartitionSpec()


def _advance(
    setup: Setup,
    objective: Objective,
    states: State,
    steps: Any,
    recording: Recording,
    mesh: Mesh | None,
) -> tuple[State, Any]:
    advance = functools.partial(loop.advance, recording=recording)
    if mesh is None:
        return advance(setup, objective, states, steps)
    # Each device loops on its own: runs share nothing, so there is no communication.
    specs = (_SHARED, _SHARED, _BY_RUN, _SHARED)
    sharded = jax.shard_map(advance, mesh=mesh, in_specs=specs, out_specs=_BY_RUN, check_vma=False)
    return sharded(setup, objective, states, steps)


@functools.cache
def _compiled(**options: Any) -> Any:
    return jax.jit(_advance, static_argnames=("recording", "mesh"), compiler_options=options)


def is_light(setup: Setup, objective: Objective, runs: int) -> bool:
    """Whether a generation is so little work that a quick compile matters more than fast kernels."""
    return loop.work(setup, objective, runs) <= _LIGHT_WORK


class Workers:
    """Runs in groups of one shape, which depends on the call and the machine but never on timing.

    Several devices take one group, sharded. One CPU device leaves cores idle on loops this small, so there
    each core's thread takes a group. Copies of the last run fill the groups up, and are dropped on the way out.
    Where the objective shares out its evaluations instead, each of its devices holds every run.
    """

    def __init__(self, setup: Setup, objective: Objective, runs: int, recording: Recording) -> None:
        self._replicas = objective.mesh
        devices = [] if self._replicas else usable_devices()
        threaded = len(devices) == 1 and devices[0].platform == "cpu"
        share = -(-runs // max(cores() if threaded else len(devices), 1))
        count = -(-runs // share)
        self._mesh = Mesh(devices[:count], ("runs",)) if count > 1 and not threaded else None
        self._groups = np.split(np.minimum(np.arange(share * count), runs - 1), count if threaded else 1)
        self._runs, self._recording = runs, recording.for_chunks(setup, runs)
        self._shared = self._placed((setup, objective), _SHARED)
        fills_the_cores, light = threaded and 2 * count > cores(), is_light(setup, objective, share)
        self._function = _compiled(**loop_options(usable_devices()[0].platform, fills_the_cores, light))
        self._program: Any = None
        self.longest = self._recording.rows if recording.kind else _MOST_STEPS

    def place(self, states: State) -> list[State]:
        """Share out NumPy states, and start to compile for them. Only this thread sees the caller's JAX settings."""
        groups = [jax.tree.map(functools.partial(_rows, runs=runs), states) for runs in self._groups]
        if self._replicas or self._mesh:  # a lone device takes NumPy's arrays faster than `device_put` does
            groups = self._placed(groups, _BY_RUN)
        lowered = self._function.lower(*self._shared, groups[0], np.int32(0), self._recording, self._mesh)
        compiler = ThreadPoolExecutor(1)
        self._program = compiler.submit(lowered.compile)
        compiler.shutdown(wait=False)
        return groups

    def gather(self, groups: list[Any], part: Any = lambda group: group) -> Any:
        """A part of each group, joined in NumPy."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._runs], *map(part, groups))

    def advance(self, groups: list[State], steps: int) -> tuple[list[State], Any]:
        """Take up to `steps` steps in every run. Returns the new groups and their log."""
        program = self._program.result()

        def work(states: State) -> tuple[State, Any]:
            with nans_allowed():
                return jax.block_until_ready(program(*self._shared, states, np.int32(steps)))

        first, *others = groups
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            pending = [pool.submit(work, states) for states in others]
            outcomes = [work(first), *(future.result() for future in pending)]
        logs = [{name: np.asarray(rows)[:, :steps] for name, rows in log.items()} for _, log in outcomes]
        return [states for states, _ in outcomes], self.gather(logs)

    def probe(self, point: np.ndarray) -> Fitness:
        """The fitness that is minimised, at one point's coordinates."""
        return jax.device_get(fitness_of(*self._shared, point))

    def salvage(self, tallies: Tally) -> Tally:
        """A compiled chunk is all or nothing."""
        return tallies

    def delivered(self, result: Result) -> Result:
        return jax.device_put(result)

    def agreed(self, status: Status, steps: int) -> tuple[Status, int]:
        """Processes that share the evaluations must stop together and take equal chunks, whatever their clocks say."""
        if self._replicas is None or not self._replicas.is_multi_process:
            return status, steps
        own = np.array([status, steps], np.int64).tobytes()
        votes = np.array([np.frombuffer(vote, np.int64) for vote in exchange(own)])
        return Status(votes[:, 0].max()), int(votes[:, 1].min())

    def _placed(self, tree: Any, spec: PartitionSpec) -> Any:
        if self._replicas:
            return replicated(tree, self._replicas)
        return jax.device_put(tree, None if self._mesh is None else NamedSharding(self._mesh, spec))


def _rows(leaf: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """`leaf[runs]`, with no copy unless a run repeats."""
    return leaf[runs[0] : runs[-1] + 1] if runs[-1] - runs[0] + 1 == len(runs) else leaf[runs]


def replicated(tree: Any, mesh: Mesh) -> Any:
    """A copy on each device. `device_put` would compare the processes' values, and take NaN for a difference."""
    sharding = NamedSharding(mesh, _SHARED)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, lambda _: jax.device_put(leaf)), tree
    )
