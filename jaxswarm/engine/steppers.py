"""The ways to take one chunk of generations: fused on one device, or spread over many."""

import abc
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxswarm.backend.machine import cores, usable_devices
from jaxswarm.backend.platform import loop_options
from jaxswarm.backend.processes import exchange
from jaxswarm.backend.programs import Programs
from jaxswarm.backend.versions import enable_x64, x64_enabled
from jaxswarm.core.checks import engine_settings, nans_allowed
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.generation import State
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Status, Tally
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.types import Array, Tree

MOST_STEPS = 2**24
_BY_RUN, _SHARED = PartitionSpec("runs"), PartitionSpec()


class Stepper(abc.ABC):
    """Advances a batch of runs for the driver. It holds no states: the driver does, in the form that `place` gives."""

    longest = 1
    """The most steps that a chunk can take."""

    def place(self, states: State) -> Tree:
        """Put states where they are to be advanced."""
        return states

    @abc.abstractmethod
    def advance(self, placed: Tree, steps: int) -> tuple[Tree, Rows]:
        """Take up to `steps` steps in every run. Return the new states, and the log's rows for these steps."""

    def gather(self, placed: Tree, part: Callable[[State], Tree] = lambda states: states) -> Tree:
        """Return the states, or a part of them, in NumPy."""
        return jax.device_get(part(placed))

    def tallies(self, placed: Tree) -> Tally:
        """Return the runs' tallies in NumPy."""
        return self.gather(placed, lambda states: states.tally)

    def salvage(self, placed: Tree) -> tuple[Tally, Rows] | None:
        """Return the tallies and a row of the log with the evaluations of a chunk that was cut short, if it has any."""
        return None

    def agree(self, status: Status, steps: int) -> tuple[Status, int]:
        """Return whether to stop and the next chunk's length, given what this process would choose."""
        return status, steps


def _advance(
    setup: Setup,
    evaluator: CompiledEvaluator,
    states: State,
    steps: Array,
    own: loop.Own = loop.SHARED,
    *,
    recording: Recording,
    mesh: Mesh | None = None,
) -> tuple[State, Rows]:
    advance = functools.partial(loop.advance, recording=recording, own=own)
    if mesh is None:
        return advance(setup, evaluator, states, steps)
    # Each device loops on its own: runs share nothing, so there is no communication.
    specs = (_SHARED, _SHARED, _BY_RUN, _SHARED)
    sharded = jax.shard_map(advance, mesh=mesh, in_specs=specs, out_specs=_BY_RUN, check_vma=False)
    return sharded(setup, evaluator, states, steps)


LOOPS = Programs(_advance)
_LOOPS_IN_PLACE = Programs(_advance, donate_argnums=(2,))


class FusedStepper(Stepper):
    """Runs the compiled loop where the setup and the evaluator lie, on the caller's thread.

    `options` are XLA's.
    """

    def __init__(
        self,
        setup: Setup,
        evaluator: CompiledEvaluator,
        recording: Recording,
        own: loop.Own,
        options: dict[str, Any],
    ) -> None:
        jitted = LOOPS.of((setup, evaluator, own), options, recording=recording)
        self._loop, self._own = functools.partial(jitted, setup, evaluator), own
        self.longest = recording.rows

    def advance(self, placed: State, steps: int) -> tuple[State, Rows]:
        return self._loop(placed, np.int32(steps), self._own)


def compile_beside(lowered: Any) -> Future[Any]:
    """Start to compile a lowered program on another thread."""
    compiler = ThreadPoolExecutor(1)
    program = compiler.submit(lowered.compile)
    compiler.shutdown(wait=False)
    return program


class ParallelStepper(Stepper):
    """Spreads the compiled loop over the local devices, or over the cores of a single CPU device.

    Runs go in groups of one shape, which depends on the call and the machine but never on timing. Several devices
    take one group, sharded. One CPU device leaves cores idle on loops this small, so there each core's thread takes
    a group. Copies of the last run fill the groups up, and are dropped on the way out. Where the evaluator shares out
    its evaluations instead, each of its devices holds every run.

    With `in_place`, a chunk overwrites its states. That spares large ones a copy, but an error leaves none to save.
    """

    def __init__(
        self, setup: Setup, evaluator: CompiledEvaluator, runs: int, recording: Recording, in_place: bool = False
    ) -> None:
        self._replicas = evaluator.mesh
        devices = [] if self._replicas else usable_devices()
        threaded = len(devices) == 1 and devices[0].platform == "cpu"
        share = -(-runs // max(cores() if threaded else len(devices), 1))
        count = -(-runs // share)
        self._mesh = Mesh(devices[:count], ("runs",)) if count > 1 and not threaded else None
        self._groups = np.split(np.minimum(np.arange(share * count), runs - 1), count if threaded else 1)
        self._runs, self._recording = runs, recording.for_chunks(setup, runs)
        self._shared = self._put((setup.with_every_limit(), evaluator), _SHARED)
        fills_the_cores, light = threaded and 2 * count > cores(), loop.is_light(setup, evaluator, share)
        options = loop_options(usable_devices()[0].platform, fills_the_cores, light)
        self._function = (_LOOPS_IN_PLACE if in_place else LOOPS).of(
            self._shared, options, recording=self._recording, mesh=self._mesh
        )
        self._program: Any = None
        self.longest = self._recording.rows if recording.kind else MOST_STEPS

    def place(self, states: State) -> list[State]:
        """Share out the states, and start to compile for them. Only this thread sees the caller's JAX settings."""
        groups = [states]  # on a lone accelerator they stay where they began
        if len(self._groups) > 1 or self._replicas or self._mesh:
            states = jax.device_get(states)
            groups = [jax.tree.map(functools.partial(_rows, runs=runs), states) for runs in self._groups]
        if self._replicas or self._mesh:  # a lone device takes NumPy's arrays faster than `device_put` does
            groups = self._put(groups, _BY_RUN)
        self._program = compile_beside(self._function.lower(*self._shared, groups[0], np.int32(0)))
        return groups

    def advance(self, placed: list[State], steps: int) -> tuple[list[State], Rows]:
        program, x64 = self._program.result(), x64_enabled()  # a new thread sees no scoped setting

        def work(states: State) -> tuple[State, Rows]:
            with nans_allowed(), engine_settings(), enable_x64(x64), jax.disable_jit(False):
                return jax.block_until_ready(program(*self._shared, states, np.int32(steps)))

        first, *others = placed
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            pending = [pool.submit(work, states) for states in others]
            outcomes = [work(first), *(future.result() for future in pending)]
        logs = [{name: np.asarray(rows)[:, :steps] for name, rows in log.items()} for _, log in outcomes]
        return [states for states, _ in outcomes], self.gather(logs)

    def gather(self, placed: list[Tree], part: Callable[[State], Tree] = lambda states: states) -> Tree:
        parts = jax.device_get([part(group) for group in placed])  # which begins every copy before it waits for one
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._runs], *parts)

    def agree(self, status: Status, steps: int) -> tuple[Status, int]:
        """Have processes that share evaluations stop together and take equal chunks, whatever their clocks say."""
        if self._replicas is None or not self._replicas.is_multi_process:
            return status, steps
        own = np.array([status, steps], np.int64).tobytes()
        votes = np.array([np.frombuffer(vote, np.int64) for vote in exchange(own)])
        return Status(votes[:, 0].max()), int(votes[:, 1].min())

    def _put(self, tree: Tree, spec: PartitionSpec) -> Tree:
        if self._replicas:
            return replicate(tree, self._replicas)
        return jax.device_put(tree, None if self._mesh is None else NamedSharding(self._mesh, spec))


def _rows(leaf: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return `leaf[runs]`, with no copy unless a run repeats."""
    return leaf[runs[0] : runs[-1] + 1] if runs[-1] - runs[0] + 1 == len(runs) else leaf[runs]


def replicate(tree: Tree, mesh: Mesh) -> Tree:
    """Put a copy on each device. `device_put` would compare the processes' values, and take NaN for a difference."""
    sharding = NamedSharding(mesh, _SHARED)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, lambda _: jax.device_put(leaf)), tree
    )
