"""A chunk of a search as one kernel of our own, in place of XLA's loop, and the rule for choosing it."""

import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxswarm.backend.jaxprs import all_equations
from jaxswarm.backend.machine import usable_devices
from jaxswarm.backend.platform import chosen_platform, tuned_for
from jaxswarm.backend.programs import ProgramCache
from jaxswarm.backend.threads import Threads
from jaxswarm.core.pytree import rows_of
from jaxswarm.engine import generation
from jaxswarm.engine.compiled.chunks import CHUNK_SECONDS, Pace
from jaxswarm.engine.generation import State
from jaxswarm.engine.job import Job
from jaxswarm.engine.per_run import SHARED, PerRun
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.kernels.c_kernel import CKernel, find_compiler
from jaxswarm.kernels.cuda_kernel import CudaKernel
from jaxswarm.kernels.graph import Graph
from jaxswarm.kernels.nodes import Unsupported
from jaxswarm.kernels.translation import repeated
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.types import Array, Tree

_NARROW = 48  # variables, up to which a batch has its points along memory
_LEAST_POINTS = 8  # that are worth laying so
_MOST_COORDINATES = 2**17  # of a batch
_MOST_TERMS = _NARROW**2  # in one operation of an evaluation. XLA has tuned libraries for more.
_MOST_EQUATIONS = 2000  # of an objective


def refusal(reason: object) -> ValueError:
    """Return the error for what `engine="kernel"` cannot take."""
    return ValueError(f'engine="kernel" cannot take {reason}. Leave engine out, and XLA will serve')


def wants_kernel(engine: str, job: Job) -> bool:
    """Tell whether a job is to be translated, from the call and the machine alone. Under "auto" that may still fail."""
    if engine == "xla":
        return False
    obstacle = _obstacle(job)
    if engine == "kernel" and obstacle:
        raise refusal(obstacle)
    return engine == "kernel" or (not obstacle and _is_faster(job))


def _obstacle(job: Job) -> str | None:
    if job.compiled is None:
        return "an objective that runs from Python, as with js.host, known or keep_feasible"
    if job.setup.front_shape:
        return "several objectives"
    if job.compiled.mesh is not None:
        return 'shard="evaluations"'
    device = usable_devices()[0]
    return None if device.platform == "cpu" or "cuda" in str(device).lower() else f"the device {device.device_kind}"


def _is_faster(job: Job) -> bool:
    """Tell whether the kernel is known to beat XLA. `benchmarks/kernels.py` measures both sides of each limit."""
    setup = job.setup
    evaluator: Any = job.compiled
    devices = usable_devices()
    if len(devices) > 1 or devices[0].platform != "cpu" or chosen_platform() or setup.method._bulky:
        return False
    is_small = setup.batch_size * setup.space.box.dim <= _MOST_COORDINATES and not setup.sizes.vary
    functions = evaluator.functions
    is_light = functions.length <= _MOST_EQUATIONS and _most_terms(functions.program.jaxpr) <= _MOST_TERMS
    return is_small and is_light and (compiler := find_compiler()) is not None and compiler.is_tuned


def _most_terms(jaxpr: core.Jaxpr) -> int:
    """Return the most numbers that one operation computes, with each term of a product as one."""

    def terms(eqn: core.JaxprEqn) -> int:
        size = max((getattr(var.aval, "size", 0) for var in eqn.outvars), default=0)
        if eqn.primitive.name != "dot_general":
            return size
        (contracted, _), _ = eqn.params["dimension_numbers"]
        return size * math.prod(eqn.invars[0].aval.shape[axis] for axis in contracted)

    return max(map(terms, all_equations(jaxpr)), default=0)


class KernelInputs(NamedTuple):
    """What a search's step reads beside its state. Only `own` has an axis of runs."""

    setup: Setup
    evaluator: CompiledEvaluator
    own: PerRun


def first_state_like(inputs: KernelInputs) -> State:
    """Return the shapes of one run's state."""
    setup = rows_of(inputs.own.without_objectives(), 0).setup(inputs.setup.in_coordinates())
    return generation.first_state.eval_shape(setup, np.zeros(2, np.uint32), np.int32(0), inputs.evaluator.constrained)


def step_graph(inputs: KernelInputs, like: State, recording: Recording, inline_words: bool) -> Graph:
    """Return the graph of a kernel that repeats the engine's step. With `inline_words`, no random word is stored."""

    def step(inputs: KernelInputs, is_running: jax.Array, before: State) -> tuple[jax.Array, State, Rows]:
        setup = inputs.own.setup(inputs.setup)
        after, info = generation.step(setup, before, inputs.own.evaluator(inputs.evaluator))
        row = recording.row(setup, after.tally, generation.next_points(setup, before), info.values)
        return after.tally.is_running, after, row

    own = rows_of(inputs.own, 0)
    with tuned_for("inline kernel" if inline_words else "kernel"):
        closed = jax.make_jaxpr(step)(inputs._replace(own=own), np.True_, like)
    by_run = [False] * len(jax.tree.leaves(inputs[:2])) + [True] * len(jax.tree.leaves(own))
    return repeated(closed, by_run, recording.rows, _along_memory(inputs.setup))


def _along_memory(setup: Setup) -> int:
    """Return the length of the axis that is best laid along memory: a narrow batch's points, or else its variables."""
    dim = setup.space.box.dim
    return setup.batch_size if dim <= _NARROW and setup.batch_size >= _LEAST_POINTS else dim


def _kernel_of(inputs: KernelInputs, like: State, recording: Recording, on_gpu: bool) -> CKernel | CudaKernel:
    graph = step_graph(inputs, like, recording, inline_words=on_gpu or inputs.setup.batch_size == 1)
    return (CudaKernel if on_gpu else CKernel)(graph)


def refuse_unless_translatable(job: Job, recording: Recording) -> None:
    """Raise if a job can have no kernel. Nothing is compiled."""
    inputs = KernelInputs(job.setup.with_every_limit(), cast(CompiledEvaluator, job.compiled), SHARED)
    try:
        _kernel_of(inputs, first_state_like(inputs), recording, _is_on_gpu())
    except Unsupported as error:
        raise refusal(error) from None


def _is_on_gpu() -> bool:
    return usable_devices()[0].platform != "cpu"


class KernelProgram:
    """A search's loop as a kernel, for any number of runs. It is called as a `ChunkProgram` is, given first states.

    It compiles on a thread of its own.

    Attributes:
        shapes: those of one run's states.
    """

    def __init__(self, inputs: KernelInputs, recording: Recording, on_gpu: bool) -> None:
        like = first_state_like(inputs)
        self._kernel = _kernel_of(inputs, like, recording, on_gpu)
        self._compiled = Threads().submit(self._kernel.compile)
        self.shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape), leaf.dtype), like)
        self._outputs = jax.tree.structure((0, like, dict.fromkeys(recording.fields, 0)))
        self._paces: dict[int, Pace] = {}

    @property
    def is_compiled(self) -> bool:
        return self._compiled.done()

    def wait(self) -> None:
        """Return once it is compiled."""
        self._compiled.result()

    def pace(self, runs: int | None) -> Pace:
        """Return the pace at which it last advanced so many runs, or with None a new one."""
        return Pace(CHUNK_SECONDS) if runs is None else self._paces.setdefault(runs, Pace(CHUNK_SECONDS))

    def __call__(self, leaves: list[Array], states: State, steps: int) -> tuple[State, Tree, Rows]:
        """Advance some states. Return the new ones, and in NumPy their tallies and keys, and the log."""
        inputs = [np.int32(steps), *leaves, states.tally.is_running, *jax.tree.leaves(states)]
        _, states, rows = self._outputs.unflatten(self._kernel(inputs, len(states.key)))
        return states, *jax.device_get(((states.tally, states.key), rows))


def _build(structure: PyTreeDef, leaves: list[Array], **static: Any) -> KernelProgram | str:
    try:
        return KernelProgram(structure.unflatten(leaves), **static)
    except Unsupported as error:
        return str(error)


_PROGRAMS = ProgramCache(_build, kept=32)


def kernel_program(inputs: KernelInputs, recording: Recording) -> KernelProgram:
    """Return the kernel of a search, which has begun to compile, or raise `Unsupported`. Either is remembered."""
    leaves, structure = jax.tree.flatten(inputs._replace(own=jax.tree.map(lambda leaf: leaf[:1], inputs.own)))
    program = _PROGRAMS.of(structure, leaves, recording=recording, on_gpu=_is_on_gpu())
    if isinstance(program, str):
        raise Unsupported(program)
    return program
