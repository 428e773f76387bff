"""A search as kernels of our own, in place of XLA's programs: one makes the first states, and one repeats the step."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxswarm.backend.layout import NARROW
from jaxswarm.backend.machine import usable_devices
from jaxswarm.backend.platform import tuned_for
from jaxswarm.backend.programs import ProgramCache
from jaxswarm.backend.threads import Threads
from jaxswarm.core.pytree import rows_of
from jaxswarm.engine import generation
from jaxswarm.engine.compiled.chunks import CHUNK_SECONDS, Pace
from jaxswarm.engine.compiled.loop import recorded_step
from jaxswarm.engine.generation import State
from jaxswarm.engine.job import Job
from jaxswarm.engine.per_run import SHARED, PerRun
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.kernels.c_kernel import CKernel
from jaxswarm.kernels.cuda_kernel import CudaKernel
from jaxswarm.kernels.nodes import Unsupported
from jaxswarm.kernels.translation import repeated
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.types import Array, Tree

_LEAST_POINTS = 8  # that are worth laying along memory


class KernelInputs(NamedTuple):
    """What a search reads beside its states. Only `own` has an axis of runs."""

    setup: Setup
    evaluator: CompiledEvaluator
    own: PerRun


class _Kernel:
    """A function of `(shared, own, goes_on, state)` that returns `(goes_on, state, row)`, repeated in each run.

    The constructor translates it, or raises `Unsupported`.

    Args:
        shared: inputs that all runs have, of which the first is the setup.
        own: one run's inputs.
        state: one run's, or its shapes.
        rows: of the log.

    Attributes:
        paces: at which it has run, by the number of runs.
    """

    def __init__(self, function: Callable[..., Tree], shared: Tree, own: Tree, state: Tree, rows: int) -> None:
        setup = shared[0]
        dim = setup.space.box.dim
        with _tuning_for(setup):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, own, np.True_, state)
        by_run = [False] * len(jax.tree.leaves(shared)) + [True] * len(jax.tree.leaves(own))
        along_memory = setup.batch_size if dim <= NARROW and setup.batch_size >= _LEAST_POINTS else dim
        self._target = (CudaKernel if _is_on_gpu() else CKernel)(repeated(closed, by_run, rows, along_memory))
        self._outputs = jax.tree.structure(shapes)
        self.paces: dict[int, Pace] = {}

    def start_compiling(self) -> None:
        self.compiled = Threads().submit(self._target.compile)

    def __call__(self, steps: int, inputs: list[Array], goes_on: Array, states: Tree) -> tuple[Tree, Tree]:
        """Return the states after up to so many steps, and the log. `inputs` are the shared leaves, and the own."""
        self.compiled.result()
        outputs = self._target(jax.tree.leaves((np.int32(steps), inputs, goes_on, states)), len(goes_on))
        return jax.tree.unflatten(self._outputs, outputs)[1:]


def _is_on_gpu() -> bool:
    return usable_devices()[0].platform != "cpu"


def _tuning_for(setup: Setup) -> AbstractContextManager[None]:
    """Random words are computed where they are read if only a row of them is, or if storing them takes a barrier."""
    return tuned_for("inline kernel" if _is_on_gpu() or setup.batch_size == 1 else "kernel")


def _start_of(setup: Setup, own: PerRun, constrained: bool) -> _Kernel:
    """Return the kernel whose one row is a run's first state. It knows no objective, and so outlasts an edit."""

    def start(shared: Tree, own: tuple[jax.Array, PerRun], goes_on: jax.Array, _: None) -> Tree:
        setup, seed = shared
        return goes_on, None, generation.first_state(own[1].setup(setup), seed, own[0], constrained)

    return _Kernel(start, (setup, np.zeros(2, np.uint32)), (np.int32(0), own), None, rows=1)


def _loop_of(setup: Setup, own: PerRun, evaluator: CompiledEvaluator, recording: Recording) -> _Kernel:
    """Return the kernel that repeats the engine's step."""

    def step(shared: tuple[Setup, CompiledEvaluator], own: PerRun, goes_on: jax.Array, before: State) -> Tree:
        after, row = recorded_step(*shared, recording, own, before)
        return after.tally.is_running, after, row

    first = own.without_objectives().setup(setup.in_coordinates())
    with _tuning_for(setup):
        like = generation.first_state.eval_shape(first, np.zeros(2, np.uint32), np.int32(0), evaluator.constrained)
    return _Kernel(step, (setup, evaluator), own, like, recording.rows)


def check_translation(job: Job, recording: Recording) -> None:
    """Raise `Unsupported` if a job can have no kernels. Nothing is compiled."""
    setup = job.setup.with_every_limit()
    _start_of(setup.in_coordinates(), SHARED, job.constrained)
    _loop_of(setup, SHARED, cast(CompiledEvaluator, job.compiled), recording)


def _build(structure: PyTreeDef, leaves: list[Array], make: Callable[..., _Kernel], on_gpu: bool, **static: Any) -> Any:
    """Return a kernel, or why there can be none. `on_gpu` only keeps the two targets apart in the cache."""
    try:
        kernel = make(*structure.unflatten(leaves), **static)
    except Unsupported as error:
        return str(error)
    kernel.start_compiling()
    return kernel


_KERNELS = ProgramCache(_build, kept=64)


def _kept(make: Callable[..., _Kernel], *inputs: Tree, **static: Any) -> _Kernel:
    """Return a kernel that has begun to compile, or raise `Unsupported`. Either is remembered."""
    leaves, structure = jax.tree.flatten(inputs)
    kernel = _KERNELS.of(structure, leaves, make=make, on_gpu=_is_on_gpu(), **static)
    if isinstance(kernel, str):
        raise Unsupported(kernel)
    return kernel


class KernelProgram:
    """The kernels of a search, for any number of runs. The constructor starts to compile them.

    It is called as a `ChunkProgram` is, but must be given its first states.
    """

    def __init__(self, inputs: KernelInputs, recording: Recording) -> None:
        setup, evaluator, own = self.inputs = inputs
        one = rows_of(own, 0)
        self._loop = _kept(_loop_of, setup, one, evaluator, recording=recording)
        self._start = _kept(
            _start_of, setup.in_coordinates(), one.without_objectives(), constrained=evaluator.constrained
        )

    @property
    def is_compiled(self) -> bool:
        return self._loop.compiled.done()

    def wait(self) -> None:
        """Return once it is compiled, or raise `Unsupported`."""
        self._loop.compiled.result()

    def pace(self, runs: int | None) -> Pace:
        """Return the pace at which it last advanced so many runs, or with None a new one."""
        return Pace(CHUNK_SECONDS) if runs is None else self._loop.paces.setdefault(runs, Pace(CHUNK_SECONDS))

    def first_states(self, seed: Array, indices: np.ndarray) -> State:
        """Return the first states of the runs with these indices, in NumPy."""
        setup, _, own = self.inputs
        inputs = jax.tree.leaves((setup.in_coordinates(), seed, indices, own.without_objectives()))
        _, log = self._start(1, inputs, np.ones(len(indices), bool), None)
        return jax.tree.map(lambda rows: np.asarray(rows)[:, 0], log)

    def __call__(self, leaves: list[Array], states: State | None, steps: int) -> tuple[State, Tree, Rows]:
        """Advance some states. Return the new ones, and in NumPy their tallies and keys, and the log."""
        states, rows = self._loop(steps, leaves, cast(State, states).tally.is_running, states)
        return states, *jax.device_get(((states.tally, states.key), rows))
